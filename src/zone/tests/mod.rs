mod lookup;
mod reading;
mod record_data;

use std::path::Path;

use super::*;

const HEAD: &str = "$TTL 300\n@ SOA ns hostmaster 1 2h 15m 2w 1m\n@ NS ns\n";

fn name(text: &str) -> Name {
    Name::parse(text.as_bytes(), &Name::parse(b"z.", &Name::ROOT).unwrap()).unwrap()
}

fn parse(text: impl Into<Vec<u8>>) -> Result<Zone, Error> {
    Builder::parse(text.into(), Path::new("db"), &name("@"))?.finish()
}

/// The zone `z.` with an SOA, an NS and these lines.
#[track_caller]
fn zone(lines: &str) -> Zone {
    parse(format!("{HEAD}{lines}")).unwrap()
}
