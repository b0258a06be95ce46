//! HLS playlists (RFC 8216), read line by line so that unknown tags do no harm.

#[derive(Debug, Default, PartialEq)]
pub struct MediaPlaylist<'a> {
    /// In order, with each initialization section before the first segment that needs it. Those that are
    /// ranges of a file, or gaps, are left out.
    pub segments: Vec<&'a str>,
    /// Players start near its end.
    pub is_live: bool,
}

impl<'a> MediaPlaylist<'a> {
    /// A multivariant playlist has no segments.
    pub fn parse(text: &'a str) -> Self {
        let (mut playlist, mut is_segment, mut is_left_out) =
            (Self { segments: Vec::new(), is_live: true }, false, false);
        for line in text.lines().map(str::trim).filter(|line| !line.is_empty()) {
            let (tag, attributes) = line.split_once(':').unwrap_or((line, ""));
            match tag {
                "#EXTINF" => is_segment = true,
                "#EXT-X-BYTERANGE" | "#EXT-X-GAP" => is_left_out = true,
                "#EXT-X-ENDLIST" => playlist.is_live = false,
                "#EXT-X-MAP" if attribute(attributes, "BYTERANGE").is_none() => {
                    playlist.segments.extend(attribute(attributes, "URI"))
                }
                _ if line.starts_with('#') => {}
                _ => {
                    playlist.segments.extend((is_segment && !is_left_out).then_some(line));
                    (is_segment, is_left_out) = (false, false);
                }
            }
        }
        playlist
    }
}

/// The items of an attribute list, each as `NAME=value`.
pub fn attributes(list: &str) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    list.split(move |character| {
        is_quoted ^= character == '"';
        character == ',' && !is_quoted
    })
}

/// Without its quotes.
pub fn attribute<'a>(list: &'a str, name: &str) -> Option<&'a str> {
    attributes(list)
        .find_map(|item| Some(item.trim().strip_prefix(name)?.strip_prefix('=')?.trim_matches('"')))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn segments_are_listed_and_ranges_and_variants_are_not() {
        let text = "#EXTM3U\r\n#EXT-X-MAP:URI=\"i,1.mp4\"\r\n#EXTINF:2,\r\n#EXT-X-NEW\r\nhttp://h/a.m4s\r\n\
            #EXTINF:2,\n#EXT-X-BYTERANGE:9@0\nall.mp4\n#EXTINF:2,\nb.m4s\n#EXT-X-ENDLIST";
        assert_eq!(
            MediaPlaylist::parse(text),
            MediaPlaylist { segments: vec!["i,1.mp4", "http://h/a.m4s", "b.m4s"], is_live: false }
        );
        assert!(
            MediaPlaylist::parse("#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nlow.m3u8")
                .segments
                .is_empty()
        );
    }
}
