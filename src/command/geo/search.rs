//! GEOSEARCH and the GEORADIUS family, which all parse into one query.

use super::grid;
use super::places::locate;
use super::sphere::{Area, Outline, Point, Shape};
use super::text::{parse_point, parse_unit, reply_distance, reply_point};
use crate::collections::{Member, Score, SortedSet};
use crate::command::{Call, Error, Options, Outcome, cost, int};
use crate::keyspace::{Reader, Value, View};
use crate::resp::{Args, parse_float};

/// How a command says where to look.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    Radius,
    RadiusByMember,
    /// With options.
    Search,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Origin {
    Coordinates,
    Member,
}

#[derive(Clone, Copy)]
enum Order {
    NearestFirst,
    FarthestFirst,
}

#[derive(Default)]
struct Query<'a> {
    origin: Option<Origin>,
    /// These two may stay unset if there is no set to search.
    center: Option<Point>,
    shape: Option<Shape>,
    with_distance: bool,
    with_hash: bool,
    with_point: bool,
    order: Option<Order>,
    count: Option<usize>,
    /// The first that are found will do.
    takes_any: bool,
    destination: Option<&'a [u8]>,
    stores_distance: bool,
}

struct Found<'s> {
    member: Member<'s>,
    score: Score,
    /// In the query's unit.
    distance: f64,
}

fn parse_circle(options: &mut Options<'_>) -> Result<Shape, Error> {
    let radius = parse_float(options.value()?).ok_or(Error::Invalid("need numeric radius"))?;
    if radius < 0.0 {
        return Err(Error::Invalid("radius cannot be negative"));
    }
    Ok(Shape {
        outline: Outline::Circle { radius },
        unit_meters: parse_unit(options.value()?)?,
    })
}

fn parse_box(options: &mut Options<'_>) -> Result<Shape, Error> {
    let width = parse_float(options.value()?).ok_or(Error::Invalid("need numeric width"))?;
    let height = parse_float(options.value()?).ok_or(Error::Invalid("need numeric height"))?;
    if width < 0.0 || height < 0.0 {
        return Err(Error::Invalid("height or width cannot be negative"));
    }
    Ok(Shape {
        outline: Outline::Box { width, height },
        unit_meters: parse_unit(options.value()?)?,
    })
}

impl<'a> Query<'a> {
    fn parse(
        args: Args<'a>,
        form: Form,
        may_store: bool,
        set: Option<&SortedSet>,
    ) -> Result<Self, Error> {
        let (mut query, mut options) = (Self::default(), Options::new(args.tail(2)));
        match form {
            Form::Radius => {
                query.take_origin(Origin::Coordinates, &mut options, set)?;
                query.shape = Some(parse_circle(&mut options)?);
            }
            // As in Redis, the member and the radius are then not looked at.
            Form::RadiusByMember if set.is_none() => options = Options::new(args.tail(5)),
            Form::RadiusByMember => {
                query.take_origin(Origin::Member, &mut options, set)?;
                query.shape = Some(parse_circle(&mut options)?);
            }
            Form::Search if may_store => {
                query.destination = Some(args.at(1));
                options = Options::new(args.tail(3));
            }
            Form::Search => {}
        }
        query.take_options(options, form == Form::Search, may_store, set)?;
        query.check(args.at(0), form == Form::Search)?;
        Ok(query)
    }

    fn take_origin(
        &mut self,
        origin: Origin,
        options: &mut Options<'_>,
        set: Option<&SortedSet>,
    ) -> Outcome {
        if self.origin.replace(origin).is_some_and(|old| old != origin) {
            return Err(Error::Syntax);
        }
        self.center = match origin {
            Origin::Coordinates => Some(parse_point(options.value()?, options.value()?)?),
            Origin::Member => locate(set, options.value()?),
        };
        if set.is_some() && self.center.is_none() {
            return Err(Error::Invalid("could not decode requested zset member"));
        }
        Ok(())
    }

    fn take_options(
        &mut self,
        mut options: Options<'a>,
        is_search: bool,
        may_store: bool,
        set: Option<&SortedSet>,
    ) -> Outcome {
        while let Some(word) = options.word() {
            let (left, outline) = (options.rest().len(), self.shape.map(|shape| shape.outline));
            match word.get() {
                b"withdist" => self.with_distance = true,
                b"withhash" => self.with_hash = true,
                b"withcoord" => self.with_point = true,
                b"any" => self.takes_any = true,
                b"asc" => self.order = Some(Order::NearestFirst),
                b"desc" => self.order = Some(Order::FarthestFirst),
                b"count" => match int(options.value()?)? {
                    ..=0 => return Err(Error::Invalid("COUNT must be > 0")),
                    count => self.count = Some(count as usize),
                },
                word @ (b"store" | b"storedist") if may_store && !is_search => {
                    self.destination = Some(options.value()?);
                    self.stores_distance = word == b"storedist";
                }
                b"storedist" if may_store => self.stores_distance = true,
                _ if !is_search => return Err(Error::Syntax),
                b"frommember" => self.take_origin(Origin::Member, &mut options, set)?,
                b"fromlonlat" => self.take_origin(Origin::Coordinates, &mut options, set)?,
                b"byradius" if left >= 2 && !matches!(outline, Some(Outline::Box { .. })) => {
                    self.shape = Some(parse_circle(&mut options)?);
                }
                b"bybox" if left >= 3 && !matches!(outline, Some(Outline::Circle { .. })) => {
                    self.shape = Some(parse_box(&mut options)?);
                }
                _ => return Err(Error::Syntax),
            }
        }
        Ok(())
    }

    fn detail_count(&self) -> usize {
        usize::from(self.with_distance) + usize::from(self.with_hash) + usize::from(self.with_point)
    }

    fn check(&self, name: &[u8], is_search: bool) -> Outcome {
        let needs_one = |options: &str| {
            let before = format!("exactly one of {options} can be specified for ");
            Err(Error::quoting(&before, name, ""))
        };
        if self.destination.is_some() && self.detail_count() > 0 {
            let what = if is_search {
                "GEOSEARCHSTORE"
            } else {
                "STORE option in GEORADIUS"
            };
            Err(Error::line(format!(
                "ERR {what} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
            )))
        } else if is_search && self.origin.is_none() {
            needs_one("FROMMEMBER or FROMLONLAT")
        } else if is_search && self.shape.is_none() {
            needs_one("BYRADIUS and BYBOX")
        } else if self.takes_any && self.count.is_none() {
            Err(Error::Invalid("the ANY argument requires COUNT argument"))
        } else {
            Ok(())
        }
    }

    fn run<'s>(
        &self,
        set: Option<&'s SortedSet>,
        call: &mut Call<'_>,
    ) -> Result<Vec<Found<'s>>, Error> {
        let (Some(set), Some(center), Some(shape)) = (set, self.center, self.shape) else {
            return Ok(Vec::new());
        };
        let rank = |score: u64| set.count_below(Score::or_zero(score as f64));
        let cells = grid::cover(center, shape).into_iter();
        let (area, count) = (Area::new(center, shape), self.count.unwrap_or(usize::MAX));
        // A distance, how many were found before, and a rank.
        let mut found: Vec<(f64, usize, usize)> = Vec::new();
        'cells: for ranks in cells.map(|scores| rank(scores.start)..rank(scores.end)) {
            for (score, rank) in set.scores(ranks.clone()).zip(ranks) {
                call.afford(1, cost::READ)?;
                if let Some(distance) = area.meters_to(grid::point_of(score.get())) {
                    call.afford(1, cost::PICK)?;
                    found.push((distance, found.len(), rank));
                    if self.takes_any && found.len() == count {
                        break 'cells;
                    }
                }
            }
        }
        let wants_nearest = self.count.is_some() && !self.takes_any;
        if let Some(order) = self.order.or(wants_nearest.then_some(Order::NearestFirst)) {
            let compare = |a: &(f64, usize, usize), b: &(f64, usize, usize)| {
                let by_distance = match order {
                    Order::NearestFirst => a.0.total_cmp(&b.0),
                    Order::FarthestFirst => b.0.total_cmp(&a.0),
                };
                by_distance.then(a.1.cmp(&b.1))
            };
            if count < found.len() {
                found.select_nth_unstable_by(count, compare);
                found.truncate(count + 1);
            }
            found.sort_unstable_by(compare);
        }
        let splits_tie = count < found.len() && found[count - 1].0 == found[count].0;
        if call.is_replayed && splits_tie {
            return Err(Error::Invalid(
                "COUNT has no certain result among places at the same distance",
            ));
        }
        let places = found.into_iter().take(count).map(|(meters, _, rank)| {
            let (member, score) = set.at(rank);
            call.afford_bytes(member.len())?;
            Ok(Found {
                member,
                score,
                distance: meters / shape.unit_meters,
            })
        });
        places.collect()
    }

    fn reply(&self, found: &[Found<'_>], call: &mut Call<'_>) -> Outcome {
        call.afford(found.len() * self.detail_count(), cost::PICK)?;
        let reply = &mut *call.reply;
        reply.array(found.len());
        for place in found {
            if self.detail_count() > 0 {
                reply.array(1 + self.detail_count());
            }
            reply.bulk(&*place.member);
            if self.with_distance {
                reply_distance(reply, place.distance);
            }
            if self.with_hash {
                reply.int(place.score.get() as i64);
            }
            if self.with_point {
                reply_point(reply, grid::point_of(place.score.get()));
            }
        }
        Ok(())
    }
}

pub fn search(reader: Reader<'_>, call: &mut Call<'_>, form: Form) -> Outcome {
    let set = reader.sorted_set(call.key())?;
    let query = Query::parse(call.args, form, false, set)?;
    query.reply(&query.run(set, call)?, call)
}

/// The forms that have, or may have, a destination.
pub fn search_and_store(view: &mut View<'_>, call: &mut Call<'_>, form: Form) -> Outcome {
    let source = call.args.at(if form == Form::Search { 2 } else { 1 });
    let set = view.reader().sorted_set(source)?;
    let query = Query::parse(call.args, form, true, set)?;
    let found = query.run(set, call)?;
    let Some(destination) = query.destination else {
        return query.reply(&found, call);
    };
    call.afford(found.len(), cost::CHANGE)?;
    let members = found.iter().map(|place| {
        let distance = query.stores_distance.then_some(place.distance);
        (&*place.member, distance.map_or(place.score, Score::or_zero))
    });
    let result = SortedSet::from_distinct(members).expect("the cells of a search do not overlap");
    drop(found);
    call.reply.count(result.len());
    view.put(destination, Value::SortedSet(result), None);
    Ok(())
}
