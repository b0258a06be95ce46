//! What the first release stored. `released/` holds its state folder, with each file gzipped.

use std::fs::{File, create_dir_all, read_dir};
use std::path::Path;

use flate2::read::GzDecoder;

use crate::support::{Cdn, Origin};

fn unpack(from: &Path, to: &Path) {
    create_dir_all(to).unwrap();
    for entry in read_dir(from).unwrap() {
        let path = entry.unwrap().path();
        let target = to.join(path.file_stem().unwrap());
        if path.is_dir() {
            unpack(&path, &target);
        } else {
            let mut packed = GzDecoder::new(File::open(path).unwrap());
            std::io::copy(&mut packed, &mut File::create(target).unwrap()).unwrap();
        }
    }
}

#[tokio::test]
async fn the_first_releases_objects_variants_and_purges_still_hold() {
    let origin = Origin::echo().await;
    let mut cdn = Cdn::new();
    cdn.router("ns", "").region("r", "").service("s", &origin.url(), "");
    cdn.edge("e1", "r", "cache = { memory = '8MiB', disk = '64MiB' }");
    let released = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/waypost/store/released");
    unpack(&released, &cdn.path("state"));
    cdn.start(&["ns"]).await;
    cdn.start(&["e1"]).await;

    let get = |path| cdn.fetch("e1", "s", path);
    assert_eq!(get("/small").send().await.text(), "/small");
    assert!(get("/large").send().await.text() == "/large".repeat(250_000));
    assert_eq!(get("/cors").send().await.text(), "/cors");
    for page in ["https://a", "https://b"] {
        assert_eq!(get("/cors").header("origin", page).send().await.text(), format!("/cors{page}"));
    }
    assert_eq!(origin.asked().len(), 0);
    get("/purged").send().await;
    assert_eq!(origin.count("/purged"), 1);
}
