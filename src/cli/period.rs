//! The period that `--from` and `--to` select.

use super::Usage;
use crate::history::Time;
use anyhow::{Result, ensure};
use jiff::civil;
use jiff::tz::TimeZone;
use std::str::FromStr;

const HOUR_MS: i64 = 60 * 60 * 1000;

#[derive(Clone, Copy)]
pub(super) enum TimeArgument {
    Exact(Time),
    Ago { ms: i64 },
    Local(civil::DateTime),
    TimeOfDay(civil::Time),
}

impl FromStr for TimeArgument {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let ago = || {
            let units = [('s', 1000), ('m', 60_000), ('h', HOUR_MS), ('d', 24 * HOUR_MS)];
            let (count, unit_ms) =
                units.into_iter().find_map(|(unit, ms)| Some((text.strip_suffix(unit)?, ms)))?;
            let count: u32 = count.strip_prefix('-')?.parse().ok()?;
            Some(Self::Ago { ms: i64::from(count) * unit_ms })
        };
        // The hour may have one digit.
        let time_of_day = || {
            let (hour, rest) = text.split_once(':').filter(|(hour, _)| hour.len() <= 2)?;
            let has_offset = rest.contains(['+', '-', 'Z', 'z']);
            format!("{hour:0>2}:{rest}").parse().ok().filter(|_| !has_offset).map(Self::TimeOfDay)
        };
        let now = (text == "now").then_some(Self::Ago { ms: 0 });
        now.or_else(ago)
            .or_else(time_of_day)
            .or_else(|| text.parse::<jiff::Timestamp>().ok().map(|time| Self::Exact(time.into())))
            .or_else(|| text.parse().ok().map(Self::Local))
            .ok_or("write a time such as 10:02, \"2027-01-31 10:02\", 2027-01-31T09:02:00Z, or -15m (with s, m, h or d)")
    }
}

/// Which day a time of day is on.
#[derive(Clone, Copy)]
enum Day {
    LastUpTo(Time),
    FirstAfter(Time),
}

impl TimeArgument {
    fn resolve(self, now: Time, day: Day, zone: &TimeZone) -> Result<Time> {
        let in_zone = |local: civil::DateTime| -> Result<Time> {
            Ok(local.to_zoned_datetime(zone.clone())?.timestamp().into())
        };
        let time_of_day = match self {
            Self::Exact(time) => return Ok(time),
            Self::Ago { ms } => return Ok(now.plus_ms(-ms)),
            Self::Local(local) => return in_zone(local),
            Self::TimeOfDay(time_of_day) => time_of_day,
        };
        let (Day::LastUpTo(reference) | Day::FirstAfter(reference)) = day;
        let date = reference.timestamp().to_zoned_datetime(zone.clone()).date();
        let on_same_day = in_zone(date.to_datetime(time_of_day))?;
        match day {
            Day::LastUpTo(_) if on_same_day > reference => {
                in_zone(date.yesterday()?.to_datetime(time_of_day))
            }
            Day::FirstAfter(_) if on_same_day < reference => {
                in_zone(date.tomorrow()?.to_datetime(time_of_day))
            }
            _ => Ok(on_same_day),
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Period {
    pub from: Time,
    pub to: Time,
}

impl Period {
    /// A time of day means its last occurrence, except that the end of a period follows its start.
    pub fn new(
        from: Option<TimeArgument>,
        to: Option<TimeArgument>,
        now: Time,
        zone: &TimeZone,
    ) -> Result<Self> {
        let resolve = |argument: TimeArgument, day| argument.resolve(now, day, zone);
        let to_argument = to.unwrap_or(TimeArgument::Exact(now));
        let (from, to) = match (from, to_argument) {
            (Some(from), TimeArgument::TimeOfDay(_)) => {
                let from = resolve(from, Day::LastUpTo(now))?;
                (from, resolve(to_argument, Day::FirstAfter(from))?)
            }
            (from, _) => {
                let to = resolve(to_argument, Day::LastUpTo(now))?;
                let from = from.map(|from| resolve(from, Day::LastUpTo(to))).transpose()?;
                (from.unwrap_or(to.plus_ms(-HOUR_MS)), to)
            }
        };
        ensure!(
            from <= to,
            Usage("the period ends before it begins; check --from and --to".into())
        );
        Ok(Self { from, to })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the period at 10:05 local time on the day on which Central European Time skips 02:00.
    fn period(from: &str, to: &str) -> Result<String> {
        let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3")?;
        let [from, to] = [from, to].map(|text| (!text.is_empty()).then(|| text.parse().unwrap()));
        let Period { from, to } = Period::new(from, to, "2027-03-28T08:05:00Z".parse()?, &zone)?;
        Ok(format!("{} {}", &from.to_string()[8..16], &to.to_string()[8..16]))
    }

    #[test]
    fn times_are_local_and_a_time_of_day_is_on_the_day_that_the_user_means() {
        for (from, to, in_utc) in [
            ("", "", "28T07:05 28T08:05"),
            ("-15m", "now", "28T07:50 28T08:05"),
            ("10:02", "10:04", "28T08:02 28T08:04"),
            ("9:02", "10:10", "28T07:02 28T08:10"),
            ("23:50", "00:10", "27T22:50 27T23:10"),
            ("", "11:00", "27T09:00 27T10:00"),
            ("2027-03-20 10:02", "10:04", "20T09:02 20T09:04"),
            ("10:02", "2027-03-20T10:04:00+01:00", "20T09:02 20T09:04"),
            ("2027-03-26", "-1d", "25T23:00 27T08:05"),
        ] {
            assert_eq!(period(from, to).unwrap(), in_utc, "{from} to {to}");
        }
    }

    #[test]
    fn a_time_that_cannot_be_read_and_a_reversed_period_are_refused() {
        for text in ["15m", "-15", "-1.5h", "25:00", "10:02Z", "yesterday", "1002", ""] {
            assert!(text.parse::<TimeArgument>().is_err(), "{text}");
        }
        assert!(period("-1m", "-2m").is_err());
    }
}
