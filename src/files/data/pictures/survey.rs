//! What a set of pictures has in common, and how each becomes an example.

use std::collections::BTreeMap;

use super::picture::{FULL, Picture, WIDEN, brightness};
use super::{Resize, frame_for};
use crate::files::data::DataSettings;
use crate::model::Frame;

const HALF: u16 = FULL / 2;

#[derive(Default)]
pub(super) struct Survey {
    shapes: BTreeMap<[usize; 2], usize>,
    has_colour: bool,
    /// Over the pictures that have no range of their own.
    levels: Option<[f64; 2]>,
    /// The highest level in the deep pictures.
    deepest: u16,
    opaque_pictures: usize,
    /// Over the pictures with transparency: opacity, brightness · opacity, and the brightest pixel.
    cover: f64,
    light: f64,
    brightest: u16,
}

impl Survey {
    pub fn of(picture: &Picture) -> Self {
        /// A JPEG of a grey picture may be tinted by this much.
        const TINT: u16 = 6 * WIDEN;
        let visible = || picture.pixels.iter().copied().filter(|pixel| pixel[3] > FULL / 16);
        let highest = |[red, green, blue, _]: [u16; 4]| red.max(green).max(blue);
        let deepest = visible().filter(|_| picture.is_deep).map(highest).max().unwrap_or(0);
        let tint = if picture.is_deep { deepest / 40 } else { TINT };
        let is_opaque = picture.pixels.iter().all(|pixel| pixel[3] == FULL);
        let drawn = || visible().filter(|_| !is_opaque);
        Self {
            shapes: [(picture.shape, 1)].into(),
            levels: picture.range,
            has_colour: visible()
                .any(|pixel| highest(pixel) - pixel[0].min(pixel[1]).min(pixel[2]) > tint),
            deepest,
            opaque_pictures: is_opaque.into(),
            cover: drawn().map(|pixel| f64::from(pixel[3])).sum(),
            light: drawn().map(|pixel| f64::from(pixel[3]) * f64::from(brightness(pixel))).sum(),
            brightest: drawn().map(brightness).max().unwrap_or(0),
        }
    }

    pub fn add(&mut self, other: &Self) {
        for (&shape, count) in &other.shapes {
            *self.shapes.entry(shape).or_default() += count;
        }
        self.has_colour |= other.has_colour;
        let both = self.levels.into_iter().chain(other.levels);
        self.levels = both.reduce(|[a, b], [c, d]| [a.min(c), b.max(d)]);
        self.deepest = self.deepest.max(other.deepest);
        self.opaque_pictures += other.opaque_pictures;
        self.cover += other.cover;
        self.light += other.light;
        self.brightest = self.brightest.max(other.brightest);
    }

    /// Black and white for those pictures. Floats that fill most of 0 to 1 mean just that.
    pub fn range(&self) -> Option<[f64; 2]> {
        self.levels.map(|[low, high]| {
            if low == 0.0 && (0.5..=1.0).contains(&high) { [0.0, 1.0] } else { [low, high] }
        })
    }

    /// What is drawn on transparency gets the background that it stands out from.
    fn is_on_white(&self) -> bool {
        self.light < self.cover * f64::from(HALF)
    }

    pub fn is_ink(&self) -> bool {
        self.is_on_white() && self.opaque_pictures == 0 && self.brightest < HALF
    }

    fn white(&self, picture: &Picture) -> u16 {
        if picture.is_deep && (1..HALF).contains(&self.deepest) { self.deepest } else { FULL }
    }

    pub fn frame(&self, data: &DataSettings) -> Frame {
        let usual =
            self.shapes.iter().max_by_key(|(_, count)| **count).map_or([1, 1], |(shape, _)| *shape);
        let channels = if data.is_fitted() && data.colour && self.has_colour { 3 } else { 1 };
        Frame { channels, is_ink: channels == 1 && self.is_ink(), ..frame_for(usual, data) }
    }

    pub fn notes(&self, frame: Frame) -> Vec<String> {
        let count = |applies: &dyn Fn([usize; 2]) -> bool| -> usize {
            self.shapes.iter().filter(|(shape, _)| applies(**shape)).map(|(_, count)| count).sum()
        };
        let ratio = frame.width as f64 / frame.height as f64;
        let mut notes = Vec::new();
        let mut note = |text: &str| notes.push(format!("note: {text}"));
        if let count @ 1.. = count(&|[height, width]| height < frame.height && width < frame.width)
        {
            note(&format!(
                "{count} pictures are enlarged to {frame}; data.side = 0 keeps their usual size"
            ));
        }
        if let Some([low, high]) = self.range().filter(|range| *range != [0.0, 1.0]) {
            note(&format!("in the TIFF files, {low} is taken for black and {high} for white"));
        }
        if let count @ 1.. = count(&|[h, w]| (w as f64 / h as f64 / ratio).ln().abs() > 0.1) {
            note(&format!("{count} pictures have another shape than {frame}, and are stretched"));
        }
        if self.has_colour && frame.channels == 1 {
            note("the pictures have colour, and are made grey");
        }
        if let level @ 1..HALF = self.deepest {
            note(&format!(
                "the highest level in the 16-bit pictures is {level}, which is taken for white"
            ));
        }
        if frame.is_ink {
            note("the pictures are ink on transparency, so 1 is ink and 0 is clear");
        } else if self.cover > 0.0 {
            let background = if self.is_on_white() { "white" } else { "black" };
            note(&format!("transparency is taken for {background}"));
        }
        notes
    }

    pub fn example(&self, picture: &Picture, frame: Frame, threshold: Option<f64>) -> Vec<f32> {
        let white = self.white(picture);
        let behind = if self.is_on_white() { u32::from(white) } else { 0 };
        let inverts = frame.is_ink && self.is_ink();
        let levels = picture.pixels.iter().flat_map(|&pixel| {
            (0..frame.channels).map(move |channel| {
                let drawn = if frame.channels == 1 { brightness(pixel) } else { pixel[channel] };
                let level = (u32::from(drawn.min(white)) * u32::from(pixel[3])
                    + behind * u32::from(FULL - pixel[3]))
                    / u32::from(FULL);
                if inverts { white - level as u16 } else { level as u16 }
            })
        });
        Resize::new(picture.shape, frame, threshold).apply(&levels.collect::<Vec<u16>>(), white)
    }
}
