//! All that a sheet leaves open, in one message, with a row as each choice would read it.

use std::collections::BTreeMap;

use protocols::Space;

use crate::columns::{Column, Columns};
use crate::convert::{Converted, Converter, MapRow};
use crate::sheet::{Row, shortened};
use crate::{Choices, Factor, Failure, Limits, Table, TypeChoice, WordOrder, words};

/// At most this many unknown type words are listed.
const MAX_TYPES_LISTED: usize = 20;

/// Something that only the user can know.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Question {
    Base,
    Table,
    WordOrder,
    Factor,
    Limits,
}

/// The open questions, each with a row that shows what hangs on it.
#[derive(Default)]
pub(crate) struct Questions<'a> {
    open: BTreeMap<Question, Example<'a>>,
    /// How many rows have each unknown type word.
    unknown_types: BTreeMap<String, usize>,
}

struct Example<'a> {
    row: &'a Row,
    /// How much the row tells: most if it has bounds, and least if it was skipped.
    worth: u8,
}

impl Question {
    fn text(self) -> &'static str {
        match self {
            Self::Base => "Do its addresses count from 0 or from 1?",
            Self::Table => "Which table are its addresses in?",
            Self::WordOrder => "Which register of a pair holds the upper half?",
            Self::Factor => "Does its factor multiply a raw value, or divide it?",
            Self::Limits => "Are its limits raw values, or scaled ones?",
        }
    }

    /// Returns each answer's flag, and the choices with that answer.
    fn answers(self, known: &Choices) -> Vec<(String, Choices)> {
        let with = |flag: String, set: &dyn Fn(&mut Choices)| {
            let mut choices = known.clone();
            set(&mut choices);
            (flag, choices)
        };
        match self {
            Self::Base => {
                [0, 1].map(|base| with(format!("--base {base}"), &|choices| choices.base = Some(base))).into()
            }
            Self::Table => [Space::Holding, Space::Input, Space::Coil, Space::Discrete]
                .map(|space| with(format!("--table {space}"), &|choices| choices.table = Some(Table(space))))
                .into(),
            Self::WordOrder => [WordOrder::HighFirst, WordOrder::LowFirst]
                .map(|order| {
                    with(format!("--word-order {}", order.word()), &|choices| {
                        choices.word_order = Some(order)
                    })
                })
                .into(),
            Self::Factor => [("multiplies", Factor::Multiplies), ("divides", Factor::Divides)]
                .map(|(word, factor)| {
                    with(format!("--factor {word}"), &|choices| choices.factor = Some(factor))
                })
                .into(),
            Self::Limits => [("raw", Limits::Raw), ("scaled", Limits::Scaled), ("ignore", Limits::Ignore)]
                .map(|(word, limits)| {
                    with(format!("--limits {word}"), &|choices| choices.limits = Some(limits))
                })
                .into(),
        }
    }

    /// Says what a row comes to, as far as this question goes.
    fn reading(self, row: &MapRow) -> Option<String> {
        let point = crate::as_point(row).ok()?;
        let count = point.region().count();
        let mut cells = vec![0; count];
        Some(match self {
            Self::Base | Self::Table => format!("{} ({})", point.address(), point.reference()?),
            Self::WordOrder => {
                *cells.first_mut()? = if row.kind.starts_with('f') { 0x4020 } else { 1 };
                format!("the registers {cells:?} are {}", point.value_in(&cells)?)
            }
            Self::Factor => {
                format!("a raw 100 is {}", words::decimal(&row.scale)?.checked_mul(100.into())?.normalize())
            }
            Self::Limits => {
                point.bounds().map_or("no limits".to_owned(), |bounds| format!("it may be {bounds}"))
            }
        })
    }
}

impl<'a> Questions<'a> {
    /// Notes what one row leaves open.
    pub(crate) fn note(&mut self, row: &'a Row, converted: &Converted) {
        if let Some(word) = &converted.unknown_type {
            *self.unknown_types.entry(shortened(word)).or_default() += 1;
        }
        let worth = converted.result.as_ref().map_or(0, |point| 1 + u8::from(point.is_bounded()));
        for question in &converted.open {
            if self.open.get(question).is_none_or(|example| example.worth < worth) {
                self.open.insert(*question, Example { row, worth });
            }
        }
    }

    /// Fails if anything is open. A few rows of unknown types are only skipped; `taken` is how many were not.
    pub(crate) fn ask(
        mut self,
        columns: &'a Columns<'a>,
        choices: &Choices,
        taken: usize,
    ) -> Result<(), Failure> {
        let mut lines = Vec::new();
        let mut choices = choices.clone();
        if self.unknown_types.values().sum::<usize>() > taken {
            lines.push("What do its type words mean? Give each as --type THEIRS=TYPE[*SCALE], such as --type 2=i16*0.1".to_owned());
            let listed = self.unknown_types.iter().take(MAX_TYPES_LISTED);
            lines.extend(
                listed.clone().map(|(word, count)| format!("    --type {word}=…    in {count} row(s)")),
            );
            // With a stand-in for each type, the rows show what else will be asked once the types are known.
            choices
                .types
                .extend(listed.filter_map(|(word, _)| format!("{word}=i16*0.1").parse::<TypeChoice>().ok()));
            let converter = Converter::new(columns, choices.clone());
            for row in columns.rows() {
                self.note(row, &converter.convert(row));
            }
        }
        for (question, Example { row, .. }) in &self.open {
            let name = shortened(columns.cell(row, Column::Name));
            let address = shortened(columns.cell(row, Column::Address));
            lines.push(format!("{} Row {} is {name}, at {address}:", question.text(), row.number));
            for (flag, answered) in question.answers(&choices) {
                let reading = match Converter::new(columns, answered).convert(row).result {
                    Ok(point) => question.reading(&point).unwrap_or_default(),
                    Err(cause) => format!("skipped: {cause}"),
                };
                lines.push(format!("    {flag:25}{reading}"));
            }
        }
        if lines.is_empty() { Ok(()) } else { Err(Failure::MustBeTold(lines)) }
    }
}
