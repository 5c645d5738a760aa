use std::sync::Once;

use anyhow::Result;
use image::RgbImage;
use image::codecs::png::{CompressionType, FilterType, PngEncoder};
use plotters::coord::Shift;
use plotters::prelude::*;

pub(crate) type Area<'a> = DrawingArea<BitMapBackend<'a>, Shift>;

/// Okabe and Ito's colours, which colour-blind readers can tell apart.
pub(super) const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(130, 130, 130),
];

pub(super) const TITLE: (&str, u32) = ("sans-serif", 26);
pub(super) const LABEL: (&str, u32) = ("sans-serif", 22);
pub(super) const SMALL: (&str, u32) = ("sans-serif", 18);

/// Draws on white, and encodes the result.
pub(crate) fn render(size: [u32; 2], draw: impl FnOnce(&Area) -> Result<()>) -> Result<Vec<u8>> {
    encode(&paint(size, draw)?)
}

pub(super) fn paint(
    [width, height]: [u32; 2],
    draw: impl FnOnce(&Area) -> Result<()>,
) -> Result<RgbImage> {
    static FONT: Once = Once::new();
    // Were the font invalid, drawing text would report that.
    FONT.call_once(|| {
        drop(plotters::style::register_font(TITLE.0, FontStyle::Normal, dejavu::sans::regular()))
    });
    let mut picture = RgbImage::from_pixel(width, height, image::Rgb([255; 3]));
    let area = BitMapBackend::with_buffer(&mut picture, (width, height)).into_drawing_area();
    draw(&area)?;
    area.present()?;
    drop(area);
    Ok(picture)
}

pub(super) fn encode(picture: &RgbImage) -> Result<Vec<u8>> {
    let mut png = Vec::new();
    picture.write_with_encoder(PngEncoder::new_with_quality(
        &mut png,
        CompressionType::Default,
        FilterType::Adaptive,
    ))?;
    Ok(png)
}

/// Copies a picture to the area, with its top left corner at `corner`.
pub(super) fn blit(area: &Area, corner: (i32, i32), picture: RgbImage) -> Result<()> {
    if let Some(bitmap) =
        BitMapElement::with_owned_buffer(corner, picture.dimensions(), picture.into_raw())
    {
        area.draw(&bitmap)?;
    }
    Ok(())
}
