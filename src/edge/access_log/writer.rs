//! The thread that owns the file.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::queue::{BATCH_BYTES, Job, Shared};
use super::sink::Sink;

/// How long a line waits for others to share its system call.
const LINGER: Duration = Duration::from_millis(100);

pub(super) fn spawn(log: Arc<Shared>) -> io::Result<()> {
    std::thread::Builder::new().name("access-log".into()).spawn(move || run(&log)).map(drop)
}

fn run(log: &Shared) {
    let mut sink: Option<Sink> = None;
    let drain = |sink: &mut Option<Sink>| log.dropped.inc_by(sink.as_mut().map_or(0, Sink::drain));
    while let Some(jobs) = next_jobs(log) {
        for job in jobs {
            match (job, &mut sink) {
                (Job::Write(_), None) => {}
                (Job::Write(record), Some(open)) => {
                    if open.push(&record).is_err() {
                        log.dropped.inc();
                    }
                    if open.ready_bytes() >= BATCH_BYTES {
                        drain(&mut sink);
                    }
                }
                (Job::Switch(next), _) => {
                    drain(&mut sink);
                    sink = next;
                }
                (Job::Flush(done), _) => {
                    drain(&mut sink);
                    // The caller may have stopped waiting.
                    let _ = done.send(());
                }
            }
        }
        drain(&mut sink);
    }
}

/// `None` once the log is closed and nothing is left.
fn next_jobs(log: &Shared) -> Option<Vec<Job>> {
    let mut queue = log.queue.lock();
    log.wake_writer.wait_while(&mut queue, |queue| queue.jobs.is_empty() && !queue.closed);
    if queue.bytes < BATCH_BYTES && matches!(queue.jobs.last()?, Job::Write(_)) {
        log.wake_writer.wait_for(&mut queue, LINGER);
    }
    queue.bytes = 0;
    Some(std::mem::take(&mut queue.jobs))
}
