//! Words the objection to a value that a limit refuses, or cannot judge.

use protocols::{Access, Region, Values};

use crate::Denial;
use crate::describe::place;
use crate::examine::Examination;
use crate::limit::Limit;
use crate::objection::Objection;
use crate::points::layout::{Raw, Written};

impl Examination<'_> {
    pub(crate) fn outside(&self, limit: &Limit, value: Raw, write: &Access) -> Objection {
        let point = &limit.point;
        let own = limit.region();
        let is_wide = matches!(write.written, Some(Values::Wide { .. }));
        let region = if is_wide { Region { last: own.first, ..own } } else { own };
        let bounds = limit.allowed.as_ref().map(|allowed| allowed.words(point)).unwrap_or_default();
        let words = if point.name.is_empty() {
            let title = if is_wide { place(region) } else { point.title() };
            format!("{} for {title} is outside the limit of {bounds}", point.number(value))
        } else {
            format!(
                "{} tried to set {} to {}; it may be {bounds}",
                self.sender,
                point.title(),
                point.quantity(value)
            )
        };
        self.of_limit(limit, Denial::Value { region, value: point.number(value), bounds, line: limit.line })
            .worded(words)
    }

    pub(crate) fn unjudged(&self, limit: &Limit, written: Written) -> Objection {
        let region = limit.region();
        let title = limit.point.title();
        if written == Written::Part {
            let words = format!("the request writes only part of the limited value at {title}");
            return self.of_limit(limit, Denial::PartialValue { region, line: limit.line }).worded(words);
        }
        let words = format!(
            "the limit on {title} cannot judge a write by mask, by bit or by copy, of another width, or to an unknown address"
        );
        self.of_limit(limit, Denial::UncheckableValue { region, line: limit.line }).worded(words)
    }

    fn of_limit(&self, limit: &Limit, denial: Denial) -> Objection {
        let map = if limit.is_from_map { self.role.common.maps.of(self.device) } else { None };
        Objection::from(denial).in_map(map.map(|map| map.path()))
    }
}
