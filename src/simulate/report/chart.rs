//! Charts as SVG that needs no script and no other file.

const WIDTH: f64 = 640.0;
/// The plot's edges in a line chart.
const LEFT: f64 = 56.0;
const RIGHT: f64 = WIDTH - 28.0;
const TOP: f64 = 44.0;
const BOTTOM: f64 = 270.0;
const ROW: f64 = 18.0;
/// About the width of a character.
const LETTER: f64 = 6.8;
const COLOURS: [&str; 8] =
    ["#2563eb", "#ea580c", "#16a34a", "#9333ea", "#0891b2", "#db2777", "#a16207", "#64748b"];
const DASHES: [&str; 3] = ["none", "6 3", "2 3"];

/// Lines of fractions, shown as percentages.
pub struct Lines {
    pub title: String,
    pub x_title: String,
    /// Where along the axis, from 0 to 1.
    pub x_ticks: Vec<(f64, String)>,
    pub series: Vec<Series>,
    /// Marks each point, for lines that have few.
    pub dots: bool,
    /// Draws the level of 100%.
    pub capacity: bool,
}

pub struct Series {
    pub name: String,
    /// Where along the axis, from 0 to 1, and the fraction there.
    pub points: Vec<(f64, f64)>,
}

pub struct Bar {
    pub name: String,
    pub fraction: f64,
    pub note: String,
}

impl Lines {
    pub fn svg(&self) -> String {
        let values = self.series.iter().flat_map(|series| &series.points).map(|point| point.1);
        let highest = values.fold(if self.capacity { 1.05 } else { 0.05 }, f64::max);
        let step = round_step(highest / 6.0);
        let steps = (highest / step).ceil();
        let x = |along: f64| LEFT + along * (RIGHT - LEFT);
        let y = |fraction: f64| BOTTOM - fraction / (steps * step) * (BOTTOM - TOP);

        let mut body = String::new();
        for level in (0..=steps as u32).map(|nth| f64::from(nth) * step) {
            body += &rule(y(level), "stroke='#e2e8f0'");
            body +=
                &text(LEFT - 8.0, y(level) + 4.0, "end", &format!("{}%", figure(level * 100.0)));
        }
        for (along, name) in &self.x_ticks {
            body += &text(x(*along), BOTTOM + ROW, "middle", name);
        }
        body += &text(x(0.5), BOTTOM + 2.0 * ROW, "middle", &self.x_title);
        for (nth, Series { name, points }) in self.series.iter().enumerate() {
            let at = points.iter().map(|&(along, fraction)| (x(along), y(fraction)));
            let line: String = at.clone().map(|(x, y)| format!("{x:.1},{y:.1} ")).collect();
            body += &format!("<g {}><title>{}</title>", pen(nth), escape(name));
            body += &format!("<polyline fill='none' points='{line}'/>");
            if self.dots || points.len() == 1 {
                body.extend(at.map(|(x, y)| format!("<circle cx='{x:.1}' cy='{y:.1}' r='2.5'/>")));
            }
            body += "</g>\n";
        }
        if self.capacity {
            body += &rule(y(1.0), "stroke='#dc2626' stroke-dasharray='5 4'");
            body += &text(RIGHT, y(1.0) - 5.0, "end", "capacity");
        }
        let (legend, bottom) = self.legend(BOTTOM + 3.4 * ROW);
        frame(&self.title, bottom + ROW, &(body + &legend))
    }

    /// Nothing, if there are more lines than ways to tell them apart.
    fn legend(&self, mut y: f64) -> (String, f64) {
        let (mut legend, mut x) = (String::new(), LEFT);
        if self.series.len() > COLOURS.len() * DASHES.len() {
            return (legend, y - ROW);
        }
        for (nth, Series { name, .. }) in self.series.iter().enumerate() {
            let width = 38.0 + LETTER * name.chars().count() as f64;
            if x > LEFT && x + width > WIDTH {
                (x, y) = (LEFT, y + ROW);
            }
            legend += &format!("<path d='M{x:.1} {:.1}h18' {}/>", y - 4.0, pen(nth));
            legend += &text(x + 23.0, y, "start", name);
            x += width;
        }
        (legend, y)
    }
}

/// Bars from 0 to 100%.
pub fn bars(title: &str, bars: &[Bar]) -> String {
    let letters = |part: fn(&Bar) -> &String| {
        LETTER * bars.iter().map(|bar| part(bar).chars().count()).max().unwrap_or(0) as f64
    };
    let left = (24.0 + letters(|bar| &bar.name)).min(WIDTH / 2.0);
    let span = WIDTH - left - letters(|bar| &bar.note) - 16.0;
    let (mut body, mut y) = (String::new(), TOP);
    for Bar { name, fraction, note } in bars {
        for (width, fill) in [(span, "#f1f5f9"), (span * fraction.min(1.0), COLOURS[0])] {
            body += &format!("<path d='M{left:.1} {y}h{width:.1}v22h-{width:.1}' fill='{fill}'/>");
        }
        body += &text(left - 8.0, y + 15.0, "end", name);
        body += &text(left + span + 8.0, y + 15.0, "start", note);
        y += 30.0;
    }
    frame(title, y + 6.0, &body)
}

/// The least of 1, 2 and 5 times a power of ten that is at least `least`.
pub fn round_step(least: f64) -> f64 {
    let power = 10_f64.powf(least.log10().floor());
    [1.0, 2.0, 5.0].into_iter().find(|times| times * power >= least).unwrap_or(10.0) * power
}

/// With decimals only while they matter.
pub fn figure(value: f64) -> String {
    let scale = if value < 10.0 { 100.0 } else { 1.0 };
    ((value * scale).round() / scale).to_string()
}

pub fn escape(text: &str) -> String {
    let escape = |c: char| match c {
        '&' | '<' | '>' | '"' | '\'' => format!("&#{};", u32::from(c)),
        _ if c.is_control() => " ".into(),
        _ => c.into(),
    };
    text.chars().map(escape).collect()
}

fn frame(title: &str, height: f64, body: &str) -> String {
    let title = escape(title);
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {WIDTH} {height:.0}' width='{WIDTH}' \
         role='img' aria-label='{title}' font-family='system-ui, sans-serif' font-size='12' \
         fill='#334155'>\n<rect width='100%' height='100%' rx='8' fill='#fff'/>\n\
         <text x='16' y='26' font-size='14' font-weight='600'>{title}</text>\n{body}</svg>\n"
    )
}

fn pen(nth: usize) -> String {
    let (colour, dashes) =
        (COLOURS[nth % COLOURS.len()], DASHES[nth / COLOURS.len() % DASHES.len()]);
    format!("stroke='{colour}' fill='{colour}' stroke-width='1.6' stroke-dasharray='{dashes}'")
}

fn rule(y: f64, style: &str) -> String {
    format!("<path d='M{LEFT} {y:.1}H{RIGHT}' {style}/>")
}

fn text(x: f64, y: f64, anchor: &str, text: &str) -> String {
    format!("<text x='{x:.1}' y='{y:.1}' text-anchor='{anchor}'>{}</text>\n", escape(text))
}
