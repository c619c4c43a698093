//! Points, distances and shapes on a round Earth.

use std::f64::consts::PI;
use std::ops::Range;

const EARTH_RADIUS_METERS: f64 = 6_372_797.560_856;

/// In degrees.
#[derive(Clone, Copy)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

impl Point {
    /// Along a meridian, to the other's latitude.
    fn meters_north_or_south(self, other: Self) -> f64 {
        EARTH_RADIUS_METERS * (other.latitude.to_radians() - self.latitude.to_radians()).abs()
    }

    /// By the haversine formula.
    pub fn meters_to(self, other: Self) -> f64 {
        let half_sine = |from: f64, to: f64| ((to.to_radians() - from.to_radians()) / 2.0).sin();
        let across = half_sine(self.longitude, other.longitude);
        if across == 0.0 {
            return self.meters_north_or_south(other);
        }
        let along = half_sine(self.latitude, other.latitude);
        let narrowing = self.latitude.to_radians().cos() * other.latitude.to_radians().cos();
        let haversine = along * along + narrowing * across * across;
        // Rounding can take it past 1 for points on opposite sides.
        2.0 * EARTH_RADIUS_METERS * haversine.sqrt().min(1.0).asin()
    }
}

/// Lengths in a unit of `unit_meters`.
#[derive(Clone, Copy)]
pub struct Shape {
    pub outline: Outline,
    pub unit_meters: f64,
}

#[derive(Clone, Copy)]
pub enum Outline {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
}

impl Shape {
    /// From the center to the edge: east or west, and north or south.
    fn half_meters(self) -> (f64, f64) {
        let (across, along) = match self.outline {
            Outline::Circle { radius } => (radius, radius),
            Outline::Box { width, height } => (width / 2.0, height / 2.0),
        };
        (across * self.unit_meters, along * self.unit_meters)
    }

    /// From the center to the farthest point.
    pub fn reach_meters(self) -> f64 {
        self.unit_meters
            * match self.outline {
                Outline::Circle { radius } => radius,
                Outline::Box { width, height } => (width / 2.0).hypot(height / 2.0),
            }
    }

    /// The longitudes and latitudes that it spans.
    pub fn bounds(self, center: Point) -> (Range<f64>, Range<f64>) {
        let degrees = |radians: f64| radians / (PI / 180.0);
        let (across, along) = self.half_meters();
        let rise = degrees(along / EARTH_RADIUS_METERS);
        // It spans the most longitude on the side of the nearer pole.
        let poleward = (center.latitude.abs() + rise).to_radians();
        let run = degrees(across / EARTH_RADIUS_METERS / poleward.cos());
        (
            center.longitude - run..center.longitude + run,
            center.latitude - rise..center.latitude + rise,
        )
    }
}

/// A shape in its place.
pub struct Area {
    center: Point,
    shape: Shape,
    /// No point within it differs from the center by more degrees of longitude, or of latitude.
    max_degrees: (f64, f64),
}

impl Area {
    pub fn new(center: Point, shape: Shape) -> Self {
        let (longitudes, latitudes) = shape.bounds(center);
        // Over a great span, or around the back of the Earth, longitudes tell nothing.
        let is_plain = latitudes.start.abs().max(latitudes.end.abs()) < 85.0
            && longitudes.start.abs().max(longitudes.end.abs()) < 179.0
            && longitudes.end - longitudes.start < 10.0;
        let with_margin = |span: Range<f64>| (span.end - span.start) / 2.0 * 1.01 + 1e-5;
        let across = if is_plain {
            with_margin(longitudes)
        } else {
            f64::INFINITY
        };
        Self {
            center,
            shape,
            max_degrees: (across, with_margin(latitudes)),
        }
    }

    /// The meters from the center to a point, if that is within the shape.
    #[inline]
    pub fn meters_to(&self, point: Point) -> Option<f64> {
        let (center, (across, along)) = (self.center, self.shape.half_meters());
        if (point.longitude - center.longitude).abs() > self.max_degrees.0
            || (point.latitude - center.latitude).abs() > self.max_degrees.1
        {
            return None;
        }
        match self.shape.outline {
            Outline::Circle { .. } => Some(center.meters_to(point)).filter(|&far| far <= along),
            Outline::Box { .. } => {
                let abreast = Point {
                    latitude: point.latitude,
                    ..center
                };
                (point.meters_north_or_south(center) <= along && point.meters_to(abreast) <= across)
                    .then(|| center.meters_to(point))
            }
        }
    }
}
