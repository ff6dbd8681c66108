//! When an array is scrubbed. A calendar needs no memory of the last scrub, so restarts keep it.

use serde::Deserialize;
use time::{Date, Time, UtcDateTime, Weekday};

/// `daily 02:00`, `sunday 02:00` or `first sunday 02:00`, in UTC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Schedule {
    weekday: Option<Weekday>,
    first_of_month: bool,
    time: Time,
}

impl Schedule {
    /// The first time on the schedule that is later than `moment`.
    pub fn next_after(self, moment: UtcDateTime) -> UtcDateTime {
        std::iter::successors(Some(moment.date()), |date| date.next_day())
            .filter(|&date| self.falls_on(date))
            .map(|date| UtcDateTime::new(date, self.time))
            .find(|&candidate| candidate > moment)
            .unwrap_or(UtcDateTime::MAX)
    }

    fn falls_on(self, date: Date) -> bool {
        self.weekday.is_none_or(|weekday| weekday == date.weekday())
            && (!self.first_of_month || date.day() <= 7)
    }

    fn parse(text: &str) -> Option<Self> {
        let weekday = |name: &str| {
            let mut week = (0..7).map(|days| Weekday::Monday.nth_next(days));
            week.find(|day| day.to_string().eq_ignore_ascii_case(name))
        };
        let (weekday, first_of_month, clock) = match text.split_whitespace().collect::<Vec<_>>()[..]
        {
            ["daily", clock] => (None, false, clock),
            [day, clock] => (Some(weekday(day)?), false, clock),
            ["first", day, clock] => (Some(weekday(day)?), true, clock),
            _ => return None,
        };
        let numbers: Option<Vec<u8>> = clock.split(':').map(|part| part.parse().ok()).collect();
        let time = match numbers?[..] {
            [hour, minute] => Time::from_hms(hour, minute, 0),
            [hour, minute, second] => Time::from_hms(hour, minute, second),
            _ => return None,
        };
        Some(Self { weekday, first_of_month, time: time.ok()? })
    }
}

impl TryFrom<String> for Schedule {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        Self::parse(&text.to_lowercase()).ok_or_else(|| {
            format!(
                "{text:?} is not a schedule: write `daily 02:00`, `sunday 02:00` or \
                 `first sunday 02:00`"
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_next_time_follows_the_calendar() {
        // Monday 21 December 2026, at noon.
        let now = UtcDateTime::from_unix_timestamp(1_797_854_400).unwrap();
        let hours_until = |text: &str| {
            (Schedule::try_from(text.to_owned()).unwrap().next_after(now) - now).whole_hours()
        };
        assert_eq!(hours_until("daily 13:00"), 1);
        assert_eq!(hours_until("daily 12:00:00"), 24);
        assert_eq!(hours_until("Sunday 2:00"), 5 * 24 + 14);
        assert_eq!(hours_until("first sunday 12:00"), 13 * 24);
        for text in ["", "daily", "daily 24:00", "someday 02:00", "first daily 02:00"] {
            assert_eq!(Schedule::parse(text), None, "{text}");
        }
    }
}
