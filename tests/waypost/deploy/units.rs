use std::process::Command;

use super::{project, read};
use crate::support::run;

#[tokio::test]
#[ignore = "needs systemd-analyze"]
async fn systemd_accepts_every_line_of_the_units_and_finds_them_well_confined() {
    let folder = tempfile::tempdir().unwrap();
    for role in ["router", "edge"] {
        let unit = read(&format!("deploy/systemd/waypost-{role}@.service"));
        let unit = unit.replace("/usr/local/bin/waypost", env!("CARGO_BIN_EXE_waypost"));
        let path = folder.path().join(format!("waypost-{role}@one.service"));
        std::fs::write(&path, unit).unwrap();

        let verified = run(Command::new("systemd-analyze").arg("verify").arg(&path)).await;
        // An unknown key is only a warning.
        assert!(!verified.stderr.contains("waypost"), "{}", verified.stderr);
        verified.ok();
        let at_most_2_of_10 = ["security", "--offline=true", "--threshold=20"];
        run(Command::new("systemd-analyze").args(at_most_2_of_10).arg(&path)).await.ok();
    }

    let mut users = Command::new("systemd-sysusers");
    users.args(["--dry-run", "--root"]).arg(folder.path());
    let planned = run(users.arg(project("deploy/systemd/sysusers.conf"))).await;
    assert!(planned.stderr.contains("user 'waypost'"), "{planned:?}");
}
