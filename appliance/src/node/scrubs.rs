//! Starting scrubs on their schedule, by a wall clock that may be set at any time.

use std::time::Duration;

use remora_loop as reactor;
use remora_raid::{Array, ArrayError};
use time::UtcDateTime;

use crate::config::Schedule;

const TICK: Duration = Duration::from_secs(1);
/// A clock that is set back a little passes the same time again. That starts no second scrub.
const REPEAT_TIME: Duration = Duration::from_secs(2 * 3600);

/// Follows the wall clock, and tells when it passes a time on the schedule.
struct Timer {
    schedule: Schedule,
    last_reading: UtcDateTime,
    /// The time that was last passed, and how long ago that really was.
    last_passed: Option<(UtcDateTime, Duration)>,
}

impl Timer {
    /// The clock reads `now`, and `elapsed` has really gone by since it was last read.
    fn has_passed(&mut self, now: UtcDateTime, elapsed: Duration) -> bool {
        let since = std::mem::replace(&mut self.last_reading, now).min(now - elapsed);
        self.last_passed = self.last_passed.map(|(time, age)| (time, age + elapsed));
        let next = self.schedule.next_after(since);
        let is_repeat =
            self.last_passed.is_some_and(|(time, age)| time == next && age < REPEAT_TIME);
        let has_passed = next <= now && !is_repeat;
        if has_passed {
            self.last_passed = Some((next, Duration::ZERO));
        }
        has_passed
    }
}

/// A scrub that falls due while the array is down starts when it is back.
pub async fn scrub_on(schedule: Schedule, name: String, array: Array) {
    // A reload replaces this task, and the one before may have last looked a tick ago.
    let mut timer = Timer { schedule, last_reading: UtcDateTime::now() - TICK, last_passed: None };
    let (mut is_due, mut last_tick) = (false, reactor::now());
    loop {
        reactor::sleep(TICK).await;
        is_due |= timer.has_passed(UtcDateTime::now(), last_tick.elapsed());
        last_tick = reactor::now();
        if is_due && array.is_serving() {
            is_due = match array.start_scrub().await {
                Ok(()) => false,
                Err(ArrayError::Unavailable(_)) => true,
                Err(error) => {
                    tracing::warn!(array = name, %error, "missed the scheduled scrub");
                    false
                }
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: i64 = 86_400;
    const TWO: i64 = 20_000 * DAY + 2 * 3600;

    /// Which of these readings, each really a second after the last, start a scrub.
    fn starts(readings: &[i64]) -> Vec<usize> {
        let at = |seconds| UtcDateTime::from_unix_timestamp(seconds).unwrap();
        let schedule = Schedule::try_from("daily 02:00".to_owned()).unwrap();
        let mut timer = Timer { schedule, last_reading: at(readings[0]), last_passed: None };
        (1..readings.len()).filter(|&nth| timer.has_passed(at(readings[nth]), TICK)).collect()
    }

    #[test]
    fn a_steady_clock_starts_one_scrub() {
        assert_eq!(starts(&[TWO - 2, TWO - 1, TWO, TWO + 1]), [2]);
    }

    #[test]
    fn a_clock_that_was_a_year_ahead_starts_the_next_scrub_once_it_is_right() {
        assert_eq!(starts(&[TWO + 365 * DAY - 9, TWO - 2, TWO - 1, TWO, TWO + 1]), [3]);
        assert_eq!(starts(&[TWO + 365 * DAY - 9, TWO, TWO + 1]), [1]);
    }

    #[test]
    fn a_clock_that_jumps_over_many_times_starts_one_scrub() {
        assert_eq!(starts(&[TWO - 9, TWO + 30 * DAY + 9, TWO + 30 * DAY + 10]), [1]);
    }

    #[test]
    fn a_clock_that_is_set_back_a_little_starts_no_second_scrub() {
        assert_eq!(starts(&[TWO - 1, TWO, TWO - 1, TWO, TWO + 1]), [1]);
    }
}
