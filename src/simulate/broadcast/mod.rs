//! A channel that sends its objects in a cycle, and one receiver with a cache (Acharya, Franklin and
//! Zdonik's broadcast disks). Time is in slots, and objects are numbered by popularity.

mod demand;
mod receiver;
mod schedule;

use fastrand::Rng;

pub use demand::Demand;
pub use receiver::Method;
use receiver::Receiver;
pub use schedule::Schedule;

#[derive(Debug, serde::Serialize)]
pub struct Outcome {
    pub requests: usize,
    pub hit_ratio: f64,
    /// In slots.
    pub mean_wait: f64,
}

/// `think` is the mean time between an answer and the next request.
pub fn run(
    schedule: &Schedule,
    demand: &Demand,
    method: Method,
    room: usize,
    think: f64,
    seed: u64,
) -> Outcome {
    let (mut receiver, mut random) =
        (Receiver::new(schedule, &demand.probabilities, method, room), Rng::with_seed(seed));
    let (mut now, mut hits, mut waited) = (0.0, 0, 0.0);
    for &object in &demand.requests {
        now -= think * (1.0 - random.f64()).ln();
        receiver.listen_until(now as u64);
        if receiver.hit(object) {
            hits += 1;
        } else {
            let arrival = schedule.next(object, now as u64);
            (waited, now) = (waited + arrival as f64 - now, arrival as f64);
            receiver.listen_until(arrival);
            receiver.take(object);
        }
    }
    let requests = demand.requests.len();
    Outcome {
        requests,
        hit_ratio: f64::from(hits) / requests as f64,
        mean_wait: waited / requests as f64,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn wait(slots: &[usize], probabilities: &[f64], method: Method) -> f64 {
        let demand = Demand::drawn(probabilities.into(), 40_000, 2);
        run(&Schedule::new(slots.into()), &demand, method, 1, 20.0, 3).mean_wait
    }

    #[test]
    fn two_objects_half_a_cycle_apart_wait_half_as_long_by_taking_turns() {
        let [kept, turns, by_time] = [Method::MostProbable, Method::TagTeam, Method::Pt]
            .map(|it| wait(&[0, 1], &[0.5, 0.5], it));
        assert!((kept - 0.5).abs() < 0.02 && (turns - 0.25).abs() < 0.02, "{kept} {turns}");
        assert_eq!(by_time, turns, "P x T finds the same by itself");
    }

    #[test]
    fn pix_keeps_the_second_most_likely_object_if_the_first_comes_by_three_times_as_often() {
        let slots = [0, 1, 0, 2, 0, 3];
        let [likeliest, pix] = [Method::MostProbable, Method::Pix]
            .map(|it| wait(&slots, &[1.0 / 2.0, 1.0 / 3.0, 1.0 / 6.0, 0.0], it));
        // The waits for the three are 1, 3 and 3 slots.
        assert!((likeliest - 1.5).abs() < 0.05 && (pix - 1.0).abs() < 0.05, "{likeliest} {pix}");
    }
}
