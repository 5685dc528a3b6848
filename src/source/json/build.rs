//! Builds columns from parsed records.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, ListArray, MapArray, StructArray};
use arrow::buffer::{BooleanBuffer, NullBuffer, OffsetBuffer};
use arrow::datatypes::{DataType, Fields};

use super::records::Records;
use super::refusal::why_refused;
use super::sorts::ValueSorts;
use super::tape::{ABSENT, NodeId, NodeKind, Tape};
use crate::error::{At, Error, Result};
use crate::source::chunks::{BadRow, RowWarning, misfit, misfit_hint};
use crate::text::reading::{ReadRemarks, Reading, is_null_marker};
use crate::text::{CellBytes, excerpt};
use crate::types;

/// How to read the values at one place.
#[derive(serde::Serialize, serde::Deserialize)]
pub(crate) enum ColumnPlan {
    /// With the sorts of value that it was chosen for, if those were only a sample.
    Leaf(Reading, Option<ValueSorts>),
    List(Box<ColumnPlan>),
    /// The fields, and the field for each key.
    Struct(Vec<(String, ColumnPlan)>, HashMap<String, usize>),
    Map(Reading, Box<ColumnPlan>),
}

impl ColumnPlan {
    pub(super) fn data_type(&self) -> DataType {
        match self {
            Self::Leaf(reading, _) => reading.result_type(),
            Self::List(element) => types::list_of(element.data_type()),
            Self::Struct(..) => DataType::Struct(self.fields()),
            Self::Map(key, value) => types::map_of(key.result_type(), value.data_type()),
        }
    }

    pub(super) fn fields(&self) -> Fields {
        let Self::Struct(fields, _) = self else {
            return Fields::empty();
        };
        fields
            .iter()
            .map(|(name, plan)| types::field(name, plan.data_type()))
            .collect()
    }

    /// The positions of the fields that these keys feed.
    pub(super) fn positions_of(&self, keys: &BTreeSet<String>) -> Vec<usize> {
        let Self::Struct(_, fields) = self else {
            return Vec::new();
        };
        let positions: BTreeSet<usize> = keys.iter().filter_map(|key| fields.get(key).copied()).collect();
        positions.into_iter().collect()
    }
}

/// The columns that some records give.
pub(super) struct BuiltRows {
    /// One for each field of the plan, with a row for each record.
    pub columns: Vec<ArrayRef>,
    /// By their positions.
    pub bad: Vec<(usize, BadRow)>,
    pub warnings: Vec<RowWarning>,
}

impl Records {
    /// A column for each field of the plan with a row for each record, and the bad rows by their positions.
    #[allow(clippy::type_complexity, reason = "a pair of plain lists")]
    pub(in crate::source) fn build(&self, plan: &ColumnPlan) -> Result<(Vec<ArrayRef>, Vec<(usize, BadRow)>)> {
        self.build_rows(plan, false).map(|built| (built.columns, built.bad))
    }

    /// If the plan `is_guessed` from a sample, whatever it does not foresee is a bad row that doubts the guess.
    pub(super) fn build_rows(&self, plan: &ColumnPlan, is_guessed: bool) -> Result<BuiltRows> {
        let (tape, roots) = self.parse();
        let mut builder = ColumnBuilder {
            records: self,
            tape: &tape,
            is_guessed,
            fields: vec![None; tape.keys.len()],
            bad: BTreeMap::new(),
            warnings: Vec::new(),
        };
        for (row, (bytes, line)) in self.records.iter().enumerate().filter(|(row, _)| roots[*row] == ABSENT) {
            let raw = &self.text[bytes.clone()];
            builder
                .bad
                .insert(row, BadRow::new(*line, why_refused(raw), raw.to_vec()));
        }
        let rows = builder.build(plan, "", roots)?;
        Ok(BuiltRows {
            columns: rows.as_struct().columns().to_vec(),
            bad: builder.bad.into_iter().collect(),
            warnings: builder.warnings,
        })
    }
}

struct ColumnBuilder<'a> {
    records: &'a Records,
    tape: &'a Tape<'a>,
    is_guessed: bool,
    /// For each of the tape's keys, the position of its field once that has been looked up.
    fields: Vec<Option<usize>>,
    /// By their positions, each with the first thing that is wrong with it.
    bad: BTreeMap<usize, BadRow>,
    warnings: Vec<RowWarning>,
}

impl ColumnBuilder<'_> {
    /// Makes a bad row of the record that has this value. `why` gives the reason, and an option that would help.
    #[cold]
    fn reject(&mut self, value: NodeId, why: impl FnOnce() -> (String, Option<&'static str>)) {
        let Records { text, records, .. } = self.records;
        let start = self.tape.node(value).start as usize;
        let row = records.partition_point(|(bytes, _)| bytes.end <= start);
        let doubts_guess = self.is_guessed;
        self.bad.entry(row).or_insert_with(|| {
            let (reason, hint) = why();
            let (bytes, line) = records[row].clone();
            BadRow {
                hint,
                doubts_guess,
                ..BadRow::new(line, reason, text[bytes].to_vec())
            }
        });
    }

    fn reject_as_unforeseen(&mut self, value: NodeId, path: &str) {
        let why = || {
            (
                format!("column `{path}` has a value unlike those of the first records"),
                None,
            )
        };
        self.reject(value, why);
    }

    fn build(&mut self, plan: &ColumnPlan, path: &str, mut values: Vec<NodeId>) -> Result<ArrayRef> {
        let tape = self.tape;
        if let ColumnPlan::Leaf(reading, sorts) = plan {
            if let Some(value) = sorts.and_then(|sorts| sorts.first_outside(tape, &values, reading)) {
                self.reject_as_unforeseen(value, path);
            }
            return self.read(reading, path, &values, |value| tape.value(value));
        }
        self.keep_fitting(plan, path, &mut values);
        let valid = BooleanBuffer::collect_bool(values.len(), |row| values[row] != ABSENT);
        let valid = Some(NullBuffer::new(valid));
        Ok(match (plan, plan.data_type()) {
            (ColumnPlan::List(element), DataType::List(field)) => {
                let (offsets, items) = contents(tape, &values);
                let items = self.build(element, path, items)?;
                Arc::new(ListArray::try_new(field, offsets, items, valid)?)
            }
            (ColumnPlan::Struct(fields, keys), DataType::Struct(schema)) => {
                let mut arrays = Vec::new();
                for ((name, plan), column) in fields.iter().zip(self.by_field(&values, keys, fields.len())) {
                    arrays.push(self.build(plan, format!("{path}.{name}").trim_start_matches('.'), column)?);
                }
                Arc::new(StructArray::try_new_with_length(schema, arrays, valid, values.len())?)
            }
            (ColumnPlan::Map(key, value), DataType::Map(entry, _)) => {
                let DataType::Struct(parts) = entry.data_type() else {
                    return Err(Error::internal("a map without entries"));
                };
                let (offsets, members) = contents(tape, &values);
                let keys = self.read(key, path, &members, |member| Some(tape.key(member).as_bytes().into()))?;
                let columns = vec![keys, self.build(value, path, members)?];
                let entries = StructArray::try_new(parts.clone(), columns, None)?;
                Arc::new(MapArray::try_new(entry, offsets, entries, valid, false)?)
            }
            _ => return Err(Error::internal("a plan and its type disagree")),
        })
    }

    /// Where the plan is for lists or objects, makes all other values absent, and rejects those that are not null.
    fn keep_fitting(&mut self, plan: &ColumnPlan, path: &str, values: &mut [NodeId]) {
        let tape = self.tape;
        let wanted = match plan {
            ColumnPlan::List(_) => NodeKind::List,
            _ => NodeKind::Object,
        };
        for slot in values.iter_mut().filter(|value| tape.node(**value).kind != wanted) {
            let value = std::mem::replace(slot, ABSENT);
            let text = tape.content(value);
            if text.is_empty() {
                continue;
            }
            if !tape.node(value).is_text() || !is_null_marker(text) {
                self.reject(value, || {
                    let raw = excerpt(&String::from_utf8_lossy(tape.raw(value)));
                    let type_name = types::name(&plan.data_type());
                    (
                        format!("column `{path}`: `{raw}` does not fit the type {type_name}"),
                        None,
                    )
                });
            } else if self.is_guessed {
                self.reject_as_unforeseen(value, path);
            }
        }
    }

    /// The members of some objects, as a column for each of so many fields. `keys` has the field of each key.
    fn by_field(&mut self, objects: &[NodeId], keys: &HashMap<String, usize>, fields: usize) -> Vec<Vec<NodeId>> {
        let tape = self.tape;
        let mut columns = vec![vec![ABSENT; objects.len()]; fields];
        for (row, object) in objects.iter().enumerate() {
            for member in tape.within(*object) {
                let field = &mut self.fields[tape.node(member).key as usize];
                if field.is_none() {
                    *field = keys.get(tape.key(member)).copied();
                }
                let problem = match field.map(|field| std::mem::replace(&mut columns[field][row], member)) {
                    Some(ABSENT) => continue,
                    Some(_) => "is repeated",
                    None => "was not there when the file was first read",
                };
                self.reject(member, || (format!("the key `{}` {problem}", tape.key(member)), None));
            }
        }
        columns
    }

    /// Reads the text that belongs to each value.
    fn read<'t>(
        &mut self,
        reading: &Reading,
        path: &str,
        values: &[NodeId],
        text_of: impl Fn(NodeId) -> Option<CellBytes<'t>> + Copy,
    ) -> Result<ArrayRef> {
        let tape = self.tape;
        let mut remarks = ReadRemarks::default();
        let is_number = |row: usize| tape.node(values[row]).kind == NodeKind::Bare;
        let array = reading
            .read_mixed(values.iter().copied().map(text_of), is_number, &mut remarks)
            .at(format_args!("column `{path}`"))?;
        self.warnings.extend(RowWarning::of_assumptions(path, &remarks));
        for row in remarks.bad {
            let text = text_of(values[row]).map(CellBytes::text).unwrap_or_default();
            self.reject(values[row], || {
                (misfit(path, text, reading), misfit_hint(text, reading))
            });
        }
        Ok(array)
    }
}

/// All that is within some lists or objects, and where each one's share starts.
fn contents(tape: &Tape, values: &[NodeId]) -> (OffsetBuffer<i32>, Vec<NodeId>) {
    let mut inner = Vec::new();
    let offsets = OffsetBuffer::from_lengths(values.iter().map(|value| {
        let before = inner.len();
        inner.extend(tape.within(*value));
        inner.len() - before
    }));
    (offsets, inner)
}
