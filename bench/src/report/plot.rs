//! Line plots, as SVG that stands alone.

use plotters::coord::Shift;
use plotters::element::DashedPathElement;
use plotters::prelude::*;

use super::axis::Scale;

const WIDTH: u32 = 640;
const CHART_HEIGHT: u32 = 360;
const LEGEND_LINE: u32 = 18;
/// Lines with no more points than this have them marked.
const FEW_POINTS: usize = 16;
/// Okabe and Ito's colours, which the colour-blind can tell apart, and three more.
const COLOURS: [RGBColor; 10] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(136, 136, 136),
    RGBColor(102, 51, 153),
    RGBColor(128, 128, 0),
];

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = Result<(), DrawingAreaErrorKind<std::io::Error>>;

/// A line's look: lines about the same thing share a colour, and differ in their dashes.
#[derive(Clone, Copy, Debug)]
pub struct Pen {
    pub colour: usize,
    pub dashed: bool,
}

impl Pen {
    pub fn solid(colour: usize) -> Self {
        Self { colour, dashed: false }
    }

    pub fn dashed(colour: usize) -> Self {
        Self { colour, dashed: true }
    }

    fn style(self) -> ShapeStyle {
        COLOURS[self.colour % COLOURS.len()].stroke_width(2)
    }
}

struct Line {
    name: String,
    pen: Pen,
    points: Vec<(f64, f64)>,
}

pub struct Plot {
    pub title: String,
    x: (&'static str, Scale),
    y: (&'static str, Scale),
    lines: Vec<Line>,
}

impl Plot {
    /// An empty plot, with the name and scale of each axis.
    pub fn new(title: &str, x: (&'static str, Scale), y: (&'static str, Scale)) -> Self {
        Self { title: title.into(), x, y, lines: Vec::new() }
    }

    /// Adds a line through those of `points` that the scales can show, if there are any.
    pub fn line(&mut self, name: &str, pen: Pen, points: impl IntoIterator<Item = (f64, f64)>) {
        let is_shown = |&(x, y): &(f64, f64)| self.x.1.shows(x) && self.y.1.shows(y);
        let points: Vec<_> = points.into_iter().filter(is_shown).collect();
        if !points.is_empty() {
            self.lines.push(Line { name: name.into(), pen, points });
        }
    }

    pub fn is_empty(&self) -> bool {
        self.lines.is_empty()
    }

    pub fn to_svg(&self) -> String {
        let is_short = |line: &Line| line.name.chars().count() <= 38;
        let columns = if self.lines.iter().all(is_short) { 2 } else { 1 };
        let rows = (0..).zip(&self.lines).last().map_or(0, |(last, _)| last / columns + 1);
        let mut svg = String::new();
        let size = (WIDTH, CHART_HEIGHT + LEGEND_LINE * rows + 8);
        let whole = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        let (chart, legend) = whole.split_vertically(CHART_HEIGHT);
        let drawn = whole.fill(&WHITE).and_then(|()| self.draw_chart(&chart));
        drawn.and_then(|()| self.draw_legend(&legend, columns)).expect("a string takes any text");
        drop((whole, chart, legend));
        svg
    }

    fn draw_chart(&self, area: &Area<'_>) -> Drawn {
        let points = self.lines.iter().flat_map(|line| &line.points);
        let x_axis = self.x.1.fit(points.clone().map(|point| point.0));
        let y_axis = self.y.1.fit(points.map(|point| point.1));
        let mut chart = ChartBuilder::on(area)
            .caption(&self.title, ("sans-serif", 19))
            .margin(8)
            .margin_right(36)
            .x_label_area_size(42)
            .y_label_area_size(72)
            .build_cartesian_2d(x_axis, y_axis)?;
        chart
            .configure_mesh()
            .x_desc(self.x.0)
            .y_desc(self.y.0)
            .label_style(("sans-serif", 15))
            .light_line_style(TRANSPARENT)
            .bold_line_style(BLACK.mix(0.1))
            .draw()?;
        for Line { pen, points, .. } in &self.lines {
            if pen.dashed {
                chart.draw_series([DashedPathElement::new(points.clone(), 6, 4, pen.style())])?;
            } else {
                chart.draw_series([PathElement::new(points.clone(), pen.style())])?;
            }
            if points.len() <= FEW_POINTS {
                chart.draw_series(points.iter().map(|&at| Circle::new(at, 2, pen.style())))?;
            }
        }
        Ok(())
    }

    fn draw_legend(&self, area: &Area<'_>, columns: u32) -> Drawn {
        for (number, Line { name, pen, .. }) in (0..).zip(&self.lines) {
            let x = (40 + number % columns * (WIDTH - 40) / 2).cast_signed();
            let y = (number / columns * LEGEND_LINE + LEGEND_LINE / 2).cast_signed();
            let dash = if pen.dashed { 6 } else { 26 };
            area.draw(&DashedPathElement::new([(x, y), (x + 26, y)], dash, 4, pen.style()))?;
            area.draw(&Text::new(name.as_str(), (x + 32, y - 5), ("sans-serif", 15)))?;
        }
        Ok(())
    }
}
