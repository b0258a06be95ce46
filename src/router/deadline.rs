//! How long a router waits for another node: a fixed allowance, and some of its round trips.

use std::time::Duration;

use anyhow::bail;
use tokio::time::sleep;

/// For the node to work, and for TCP to send a lost first packet again. Two fit in three seconds.
pub const ALLOWANCE: Duration = Duration::from_millis(1100);
/// A longer time to connect is a lost packet, and not a distance.
const FARTHEST: Duration = Duration::from_secs(1);
/// Beyond every deadline, for a call that needs a bound of its own.
pub const NEVER_REACHED: Duration = Duration::from_secs(10);

/// Its value is the round trips that it takes on a new connection.
#[derive(Debug, Clone, Copy)]
pub enum Exchange {
    /// TCP, TLS and the request.
    Short = 3,
    /// Also the slow start of a few hundred kilobytes.
    Long = 8,
}

/// A node's distance, from the time that connecting takes. Its kernel answers that, so a node that
/// is slow does not pass for one that is far.
#[derive(Debug, Clone, Copy, Default)]
pub struct RoundTrip([Option<Duration>; 3]);

impl RoundTrip {
    pub fn record(&mut self, connected_in: Duration) {
        self.0.rotate_right(1);
        self.0[0] = Some(connected_in.min(FARTHEST));
    }

    /// The least of the last few, and zero before the first.
    pub fn get(&self) -> Duration {
        self.0.into_iter().flatten().min().unwrap_or_default()
    }
}

impl Exchange {
    /// `round_trip` is read late, so that a first contact gains from what it measures itself.
    pub async fn bound<T>(
        self,
        round_trip: impl FnOnce() -> Duration,
        exchange: impl Future<Output = anyhow::Result<T>>,
    ) -> anyhow::Result<T> {
        let overdue = async {
            sleep(ALLOWANCE).await;
            let travel = round_trip() * self as u32;
            sleep(travel).await;
            ALLOWANCE + travel
        };
        tokio::select! {
            biased;
            result = exchange => result,
            waited = overdue => bail!("no answer within {waited:.1?}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_lost_packet_is_no_distance_and_a_longer_path_is() {
        let mut round_trip = RoundTrip::default();
        let mut after = |millis| {
            round_trip.record(Duration::from_millis(millis));
            round_trip.get().as_millis()
        };
        assert_eq!([80, 1080, 80, 400, 400, 400, 5].map(&mut after), [80, 80, 80, 80, 80, 400, 5]);
        assert_eq!([9000; 3].map(after), [5, 5, 1000]);
        assert!(ALLOWANCE + FARTHEST * (Exchange::Long as u32) < NEVER_REACHED);
    }

    #[tokio::test]
    async fn the_wait_for_a_silent_node_grows_with_its_distance() {
        let wait = async |exchange: Exchange, millis| {
            let silence = std::future::pending::<anyhow::Result<()>>();
            exchange.bound(|| Duration::from_millis(millis), silence).await.unwrap_err().to_string()
        };
        let (near, far, long) = tokio::join!(
            wait(Exchange::Short, 0),
            wait(Exchange::Short, 100),
            wait(Exchange::Long, 50)
        );
        assert_eq!(
            [near, far, long],
            ["1.1s", "1.4s", "1.5s"].map(|t| format!("no answer within {t}"))
        );
    }
}
