//! The segments that a DASH manifest (ISO/IEC 23009-1) names.

use std::collections::HashMap;

use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};
use url::Url;

/// In a whole manifest. Later ones are left out.
const MAX_SEGMENTS: usize = 50_000;
const MAX_DEPTH: usize = 16;
const MAX_TEMPLATE_BYTES: usize = 1024;

/// What an element has inherited from those around it, and has added.
#[derive(Clone)]
struct Level {
    base: Url,
    /// Of several `BaseURL`s, the first is the one that players use.
    has_own_base: bool,
    seconds: Option<f64>,
    /// The attributes of its segment information, and of the `Representation`.
    settings: HashMap<&'static str, String>,
    times: Vec<u64>,
    listed: Vec<String>,
}

const SETTINGS: [&str; 7] =
    ["id", "bandwidth", "media", "initialization", "startNumber", "duration", "timescale"];

/// For each representation, its initialization segment and then its others. A live one without a
/// timeline has only the first. It reads as far as the manifest is well-formed.
pub fn tracks(manifest: &str, url: &Url) -> Vec<Vec<Url>> {
    let top = Level {
        base: url.clone(),
        has_own_base: false,
        seconds: None,
        settings: HashMap::new(),
        times: Vec::new(),
        listed: Vec::new(),
    };
    let (mut reader, mut levels, mut tracks) = (Reader::from_str(manifest), vec![top], Vec::new());
    let (mut room, mut time) = (MAX_SEGMENTS, 0);
    reader.config_mut().expand_empty_elements = true;
    while let (Ok(event), true) = (reader.read_event(), levels.len() <= MAX_DEPTH && room > 0) {
        let Some(level) = levels.last_mut() else { break };
        match event {
            Event::Start(tag) => match tag.local_name().into_inner() {
                "MPD" | "Period" | "AdaptationSet" | "Representation" => {
                    // Copies count too, which bounds the work that a manifest can cause.
                    room = room.saturating_sub(1 + (level.times.len() + level.listed.len()) / 8);
                    let inner = level.enter(&tag);
                    levels.push(inner);
                }
                "BaseURL" if !std::mem::replace(&mut level.has_own_base, true) => {
                    let text = reader.read_text(tag.name()).ok();
                    let base = text.and_then(|text| {
                        level.base.join(quick_xml::escape::unescape(&text).ok()?.trim()).ok()
                    });
                    level.base = base.unwrap_or_else(|| level.base.clone());
                }
                "SegmentTemplate" => level.take(&tag, &SETTINGS[2..]),
                "SegmentTimeline" => (level.times, time) = (Vec::new(), 0),
                "S" => {
                    let number = |name| attribute(&tag, name)?.parse::<u64>().ok();
                    let (duration, repeats) = (number("d").unwrap_or(0), number("r").unwrap_or(0));
                    time = number("t").unwrap_or(time);
                    for _ in (0..=repeats).take(room.saturating_sub(level.times.len())) {
                        level.times.push(time);
                        time = time.saturating_add(duration);
                    }
                }
                "Initialization" => level.listed.extend(attribute(&tag, "sourceURL")),
                "SegmentURL" if attribute(&tag, "mediaRange").is_none() => {
                    level.listed.extend(attribute(&tag, "media"))
                }
                _ => {}
            },
            Event::End(tag) => match tag.local_name().into_inner() {
                "Representation" => {
                    let track: Vec<_> = level.segments().take(room).collect();
                    room -= track.len();
                    tracks.push(track);
                    levels.pop();
                }
                "Period" | "AdaptationSet" => drop(levels.pop()),
                _ => {}
            },
            Event::Eof => break,
            _ => {}
        }
    }
    tracks
}

fn attribute(tag: &BytesStart, name: &str) -> Option<String> {
    let value =
        tag.try_get_attribute(name).ok()??.normalized_value(XmlVersion::Implicit1_0).ok()?;
    (value.len() <= MAX_TEMPLATE_BYTES).then(|| value.into())
}

impl Level {
    fn enter(&self, tag: &BytesStart) -> Self {
        let duration =
            attribute(tag, "mediaPresentationDuration").or_else(|| attribute(tag, "duration"));
        let mut inner = Self {
            has_own_base: false,
            seconds: duration.and_then(|it| seconds(&it)).or(self.seconds),
            ..self.clone()
        };
        inner.take(tag, &SETTINGS[..2]);
        inner
    }

    fn take(&mut self, tag: &BytesStart, names: &[&'static str]) {
        self.settings.extend(names.iter().filter_map(|&name| Some((name, attribute(tag, name)?))));
    }

    fn segments(&self) -> impl Iterator<Item = Url> {
        let number = |name| self.settings.get(name)?.parse::<u64>().ok();
        let by_duration = || {
            Some(
                (self.seconds? * number("timescale").unwrap_or(1) as f64
                    / number("duration")? as f64)
                    .ceil() as usize,
            )
        };
        let count =
            if self.times.is_empty() { by_duration().unwrap_or(0) } else { self.times.len() };
        let first = number("startNumber").unwrap_or(1);
        let media = (0..count).map_while(move |nth| {
            self.fill("media", first.checked_add(nth as u64)?, self.times.get(nth).copied())
        });
        let all = self
            .fill("initialization", 0, None)
            .into_iter()
            .chain(self.listed.iter().cloned())
            .chain(media);
        all.map_while(|reference| self.base.join(&reference).ok())
    }

    fn fill(&self, template: &str, number: u64, time: Option<u64>) -> Option<String> {
        let piece = |(nth, piece): (usize, &str)| {
            let (name, width) = piece.split_once('%').map_or((piece, Some(0)), |(name, format)| {
                (name, format.trim_end_matches('d').parse::<u8>().ok())
            });
            let value = match name {
                _ if nth % 2 == 0 => return Some(piece.to_owned()),
                "" => "$".into(),
                "RepresentationID" => self.settings.get("id")?.clone(),
                "Bandwidth" => self.settings.get("bandwidth")?.clone(),
                "Number" => number.to_string(),
                "Time" => time?.to_string(),
                _ => return None,
            };
            Some(format!("{value:0>0$}", usize::from(width?)))
        };
        let filled: String = self
            .settings
            .get(template)?
            .split('$')
            .enumerate()
            .map(piece)
            .collect::<Option<_>>()?;
        (filled.len() <= MAX_TEMPLATE_BYTES).then_some(filled)
    }
}

/// Of a duration such as `P0Y0M1DT2H3M4.5S`.
fn seconds(duration: &str) -> Option<f64> {
    let (date, time) = duration.strip_prefix('P')?.split_once('T')?;
    let sum = |part: &str, units: &[(char, f64)]| -> Option<f64> {
        let term = |term: &str| {
            units.iter().find_map(|(unit, size)| {
                Some(term.strip_suffix(*unit)?.parse::<f64>().ok()? * size)
            })
        };
        part.split_inclusive(char::is_alphabetic).map(term).sum()
    };
    Some(
        sum(date, &[('Y', 365.0), ('M', 30.0), ('D', 1.0)])? * 86_400.0
            + sum(time, &[('H', 3600.0), ('M', 60.0), ('S', 1.0)])?,
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn paths(sets: &str) -> Vec<Vec<String>> {
        let manifest = format!(
            "<MPD mediaPresentationDuration='P0Y0M0DT0M5.0S'><Period>{sets}</Period></MPD>"
        );
        let tracks = tracks(&manifest, &"http://h/film/a.mpd".parse().unwrap());
        tracks.iter().map(|track| track.iter().map(|url| url.path().into()).collect()).collect()
    }

    #[test]
    fn templates_timelines_and_lists_give_each_representations_segments() {
        let found = paths(
            "<AdaptationSet><SegmentTemplate initialization='$RepresentationID$.i' media='$RepresentationID$-$Number%02d$' duration='30' timescale='10'/>
               <Representation id='a'/><Representation id='b'><BaseURL>/x/</BaseURL></Representation></AdaptationSet>
             <AdaptationSet><Representation><SegmentTemplate media='$Time$'><SegmentTimeline><S t='5' d='2' r='1'/><S d='9'/></SegmentTimeline></SegmentTemplate></Representation>
               <Representation><SegmentList><Initialization sourceURL='i'/><SegmentURL media='s'/></SegmentList></Representation></AdaptationSet>",
        );
        let expected: [&[&str]; 4] = [
            &["/film/a.i", "/film/a-01", "/film/a-02"],
            &["/x/b.i", "/x/b-01", "/x/b-02"],
            &["/film/5", "/film/7", "/film/9"],
            &["/film/i", "/film/s"],
        ];
        assert_eq!(found, expected);
    }

    #[test]
    fn an_endless_manifest_is_cut_short() {
        let found = paths(
            "<Representation><SegmentTemplate media='$Number$' duration='0'/></Representation><Representation/>",
        );
        assert!(found.len() == 1 && found[0].len() <= MAX_SEGMENTS);
    }
}
