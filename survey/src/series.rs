//! A quantity over time in a fixed number of points, however long the capture.

use std::collections::BTreeMap;

use serde::Serialize;

const MAX_POINTS: i64 = 120;
const FINEST_SECONDS: f64 = 0.125;

/// A quantity over time, while it is being collected.
#[derive(Default)]
pub(crate) struct Series {
    /// How often the points' width has been doubled.
    doublings: u32,
    points: BTreeMap<i64, Point<u32>>,
}

/// The values within one stretch of time.
#[derive(Clone, Copy, Serialize)]
pub struct Point<Value = u16> {
    /// When the stretch begins, in seconds since the capture's start.
    pub at: f64,
    pub count: u64,
    pub min: Value,
    pub max: Value,
}

/// A quantity over time.
#[derive(Serialize)]
pub struct Trend<Value = u16> {
    /// The time that each point covers.
    pub seconds_per_point: f64,
    /// The points, oldest first.
    pub points: Vec<Point<Value>>,
}

impl<Value: Copy> Trend<Value> {
    pub(crate) fn map<Other>(&self, convert: fn(Value) -> Other) -> Trend<Other> {
        let point = |point: &Point<Value>| Point {
            at: point.at,
            count: point.count,
            min: convert(point.min),
            max: convert(point.max),
        };
        Trend { seconds_per_point: self.seconds_per_point, points: self.points.iter().map(point).collect() }
    }
}

impl Series {
    pub(crate) fn add(&mut self, time: f64, value: u32) {
        let index = (time / FINEST_SECONDS) as i64 >> self.doublings;
        self.merge(index, Point { at: 0.0, count: 1, min: value, max: value });
        while let Some((first, last)) = self.points.keys().next().zip(self.points.keys().next_back())
            && last.saturating_sub(*first) >= MAX_POINTS
        {
            self.doublings += 1;
            for (index, point) in std::mem::take(&mut self.points) {
                self.merge(index >> 1, point);
            }
        }
    }

    fn merge(&mut self, index: i64, new: Point<u32>) {
        let point = self.points.entry(index).or_insert(Point { count: 0, ..new });
        *point = Point {
            count: point.count + new.count,
            min: point.min.min(new.min),
            max: point.max.max(new.max),
            ..new
        };
    }

    pub(crate) fn trend(&self, start: f64) -> Trend<u32> {
        let width = FINEST_SECONDS * 2f64.powi(self.doublings as i32);
        let at = |index: i64| ((index as f64 * width - start).max(0.0) * 1000.0).round() / 1000.0;
        let points = self.points.iter().map(|(index, point)| Point { at: at(*index), ..*point }).collect();
        Trend { seconds_per_point: width, points }
    }
}
