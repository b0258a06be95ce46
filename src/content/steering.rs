//! Adds Content Steering to a manifest: its streams again for each pathway, and the server to ask.

use std::fmt::Write;

use quick_xml::Reader;
use quick_xml::escape::{escape, unescape};
use quick_xml::events::Event;
use url::Url;

use super::hls::{attribute, attributes};

pub struct Steering<'a> {
    /// The manifest's own.
    pub url: &'a Url,
    pub server: &'a str,
    /// The first is the one that the manifest came by.
    pub pathways: &'a [String],
    /// A URL as the pathway with this number serves it. `None` if it is another site's.
    pub moved: &'a dyn Fn(&Url, usize) -> Option<String>,
}

const GROUPS: [&str; 5] = ["GROUP-ID", "AUDIO", "VIDEO", "SUBTITLES", "CLOSED-CAPTIONS"];

impl Steering<'_> {
    /// `None` for a media playlist, and for one that is steered already.
    pub fn hls(&self, playlist: &str) -> Option<String> {
        if !playlist.contains("#EXT-X-STREAM-INF")
            || playlist.contains("#EXT-X-CONTENT-STEERING")
            || playlist.contains("PATHWAY-ID=")
        {
            return None;
        }
        let mut out = String::new();
        for (nth, pathway) in self.pathways.iter().enumerate() {
            for line in playlist
                .trim_start_matches('\u{FEFF}')
                .lines()
                .map(str::trim)
                .filter(|line| !line.is_empty())
            {
                match line.split_once(':').unwrap_or((line, "")) {
                    (tag @ "#EXT-X-MEDIA", list) => writeln!(out, "{tag}:{}", self.attributes(list, nth)),
                    (tag @ ("#EXT-X-STREAM-INF" | "#EXT-X-I-FRAME-STREAM-INF"), list) => writeln!(out, "{tag}:{},PATHWAY-ID=\"{pathway}\"", self.attributes(list, nth)),
                    _ if !line.starts_with('#') => writeln!(out, "{}", self.uri(line, nth)),
                    _ if nth > 0 => Ok(()),
                    ("#EXTM3U", _) => writeln!(out, "{line}\n#EXT-X-CONTENT-STEERING:SERVER-URI=\"{}\",PATHWAY-ID=\"{pathway}\"", self.server),
                    _ => writeln!(out, "{line}"),
                }
                .ok()?;
            }
        }
        Some(out)
    }

    /// Each pathway has groups of renditions of its own.
    fn attributes(&self, list: &str, nth: usize) -> String {
        let edit = |item: &str| {
            let name = item
                .split_once('=')
                .filter(|(_, value)| nth > 0 && value.starts_with('"'))?
                .0
                .trim();
            let value = attribute(item, name)?;
            let new = if name == "URI" {
                self.uri(value, nth)
            } else {
                GROUPS.contains(&name).then(|| format!("{value}.{}", self.pathways[nth]))?
            };
            Some(format!("{name}=\"{new}\""))
        };
        attributes(list)
            .map(|item| edit(item).unwrap_or_else(|| item.into()))
            .collect::<Vec<_>>()
            .join(",")
    }

    fn uri(&self, reference: &str, nth: usize) -> String {
        // The player fills variables in, and a URL's parser would escape their braces.
        let moved = self
            .url
            .join(reference)
            .ok()
            .filter(|_| nth > 0)
            .and_then(|url| (self.moved)(&url, nth));
        moved.map_or_else(
            || reference.into(),
            |url| {
                url.replace("%7B$", "{$")
                    .replace("%7D", if reference.contains("{$") { "}" } else { "%7D" })
            },
        )
    }

    /// `None` for one that is steered already, lies elsewhere, or is not well-formed.
    pub fn dash(&self, manifest: &str) -> Option<String> {
        let manifest = manifest.trim_start_matches('\u{FEFF}');
        let (mut reader, mut bases, mut place) = (Reader::from_str(manifest), Vec::new(), None);
        let end = loop {
            let start = reader.buffer_position() as usize;
            let (tag, has_content) = match reader.read_event().ok()? {
                Event::Start(tag) if tag.local_name().into_inner() == "MPD" => continue,
                Event::Start(tag) => (tag, true),
                Event::Empty(tag) => (tag, false),
                Event::End(_) => break start,
                Event::Eof => return None,
                _ => continue,
            };
            let text = has_content.then(|| reader.read_text(tag.name())).transpose().ok()?;
            match tag.local_name().into_inner() {
                "ContentSteering" => return None,
                "ProgramInformation" => continue,
                "BaseURL" => bases.push((
                    unescape(&text?).ok()?.trim().to_owned(),
                    reader.buffer_position() as usize,
                )),
                _ => {}
            }
            place.get_or_insert(start);
        };
        let (start, (reference, rest)) = match &bases[..] {
            [] => (place?, (".", place?)),
            [(reference, end)] => (place?, (&**reference, *end)),
            _ => return None,
        };
        let base = self.url.join(reference).ok()?;
        let mut out = manifest[..start].to_owned();
        for (nth, pathway) in self.pathways.iter().enumerate() {
            let url = if nth == 0 { base.to_string() } else { (self.moved)(&base, nth)? };
            write!(out, "<BaseURL serviceLocation=\"{pathway}\">{}</BaseURL>", escape(url)).ok()?;
        }
        let server = format!(
            "<ContentSteering defaultServiceLocation=\"{}\">{}</ContentSteering>",
            self.pathways.first()?,
            escape(self.server)
        );
        Some([&out, &manifest[rest..end], &server, &manifest[end..]].concat())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn steered(edit: impl Fn(&Steering) -> Option<String>) -> Option<String> {
        let moved = |url: &Url, _| {
            url.as_str().strip_prefix("http://a/").map(|path| format!("http://b/{path}"))
        };
        edit(&Steering {
            url: &"http://a/f/m".parse().unwrap(),
            server: "http://r/s?p=a,b&c",
            pathways: &["a".into(), "b".into()],
            moved: &moved,
        })
    }

    #[test]
    fn a_multivariant_playlist_gets_its_variants_and_renditions_again() {
        let playlist = "#EXTM3U\r\n#EXT-X-VERSION:6\n#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"s\",URI=\"s.m3u8\"\n#EXT-X-STREAM-INF:CODECS=\"x,y\",AUDIO=\"s\",CLOSED-CAPTIONS=NONE\nv.m3u8";
        let expected = "#EXTM3U\n#EXT-X-CONTENT-STEERING:SERVER-URI=\"http://r/s?p=a,b&c\",PATHWAY-ID=\"a\"\n#EXT-X-VERSION:6\n\
            #EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"s\",URI=\"s.m3u8\"\n#EXT-X-STREAM-INF:CODECS=\"x,y\",AUDIO=\"s\",CLOSED-CAPTIONS=NONE,PATHWAY-ID=\"a\"\nv.m3u8\n\
            #EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"s.b\",URI=\"http://b/f/s.m3u8\"\n#EXT-X-STREAM-INF:CODECS=\"x,y\",AUDIO=\"s.b\",CLOSED-CAPTIONS=NONE,PATHWAY-ID=\"b\"\nhttp://b/f/v.m3u8\n";
        assert_eq!(steered(|it| it.hls(playlist)).unwrap(), expected);
        assert_eq!(steered(|it| it.hls(expected).or(it.hls("#EXTM3U\n#EXTINF:2,\na.ts"))), None);
    }

    #[test]
    fn a_dash_manifest_gets_a_base_for_each_pathway() {
        let expected = "<MPD><ProgramInformation/><BaseURL serviceLocation=\"a\">http://a/f/</BaseURL><BaseURL serviceLocation=\"b\">http://b/f/</BaseURL>\
            <Period><BaseURL>p/</BaseURL></Period><ContentSteering defaultServiceLocation=\"a\">http://r/s?p=a,b&amp;c</ContentSteering></MPD>";
        for base in ["", "<BaseURL>/f/</BaseURL>"] {
            assert_eq!(
                steered(|it| it.dash(&format!(
                    "<MPD><ProgramInformation/>{base}<Period><BaseURL>p/</BaseURL></Period></MPD>"
                )))
                .unwrap(),
                expected
            );
        }
        assert_eq!(
            steered(|it| it
                .dash(expected)
                .or(it.dash("<MPD><BaseURL>http://else/</BaseURL></MPD>"))
                .or(it.dash("<MPD><a>"))),
            None
        );
    }
}
