/// What the values of a sample stand for.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct SampleLayout {
    /// Set for square images, with ink 1 and paper 0.
    pub image_side: Option<usize>,
    /// Empty if the columns have no names.
    pub columns: Vec<String>,
    /// The name of each class; empty if classes are known by their numbers.
    pub classes: Vec<String>,
}

impl SampleLayout {
    pub fn column_name(&self, index: usize) -> String {
        self.columns.get(index).cloned().unwrap_or_else(|| format!("x{index}"))
    }

    pub fn class_name(&self, class: u32) -> String {
        self.classes.get(class as usize).cloned().unwrap_or_else(|| class.to_string())
    }
}
