//! From what was seen at each place in the records, decides how to read it.

use std::collections::HashMap;

use arrow::datatypes::{DataType, Fields};

use super::build::ColumnPlan;
use super::shape::Shape;
use crate::error::Result;
use crate::source::candidates::Candidates;
use crate::source::context::ReadContext;
use crate::source::detection::ValueOrigin;
use crate::source::findings::{Findings, ReaderKind};
use crate::source::naming;
use crate::source::typing::TypeChooser;
use crate::text::date::DateFormat;
use crate::text::reading::{Chooser, Reading};
use crate::types;
use crate::types::names::same_name;

/// A place in the records.
#[derive(Default)]
struct FieldPath {
    /// The names down to it, joined by dots.
    dotted: String,
    /// What the options and the table call it, which with `--flatten` is a column.
    name: String,
}

impl FieldPath {
    fn child(&self, field: &str, context: &ReadContext) -> Self {
        let join = |parent: &str, mark: char| {
            if parent.is_empty() {
                field.into()
            } else {
                format!("{parent}{mark}{field}")
            }
        };
        let dotted: String = join(&self.dotted, '.');
        let name = match naming::remembered_column(naming::RESHAPED, &dotted, context) {
            _ if !context.options.flatten => dotted.clone(),
            Some(column) => column.into(),
            None => join(&self.name, '_'),
        };
        Self { dotted, name }
    }
}

impl Shape {
    /// How to read whole records. With no key in any of them, the columns are the table's.
    pub(in crate::source) fn plan_records(
        self,
        documents: &[String],
        context: &ReadContext,
        candidates: &Candidates,
        findings: &mut Findings,
    ) -> Result<(ColumnPlan, Fields)> {
        let mut chooser = TypeChooser::new(context, candidates, documents, ValueOrigin::Json);
        let plan = self.plan_root(&mut chooser, findings)?;
        // Messages have no documents, and none of the options for files.
        findings.readers.insert(if documents.is_empty() {
            ReaderKind::DeclaredText
        } else {
            ReaderKind::Json
        });
        findings.merge(chooser.findings);
        let fields = plan.fields();
        Ok((plan, fields))
    }

    /// How to read records of which it has seen only the first. Nothing if that takes all of them.
    pub(super) fn guess_plan(
        self,
        documents: &[String],
        context: &ReadContext,
        candidates: &Candidates,
        findings: &mut Findings,
    ) -> Option<ColumnPlan> {
        let mut chooser = TypeChooser::new(context, candidates, documents, ValueOrigin::Json);
        chooser.complete = false;
        chooser.wants_all = self.members.is_empty();
        let plan = self.plan_root(&mut chooser, findings).ok()?;
        if chooser.wants_all {
            return None;
        }
        findings.readers.insert(ReaderKind::Json);
        findings.merge(chooser.findings);
        Some(plan)
    }

    fn plan_root(self, chooser: &mut TypeChooser, findings: &Findings) -> Result<ColumnPlan> {
        chooser.findings = findings.with_same_names();
        let expected = chooser.context.expected.as_ref();
        let existing = expected.map_or_else(Fields::empty, |schema| schema.fields().clone());
        self.plan_members(&FieldPath::default(), &existing, chooser)
    }

    fn plan_leaf(&self, name: &str, existing: Option<&DataType>, chooser: &mut TypeChooser) -> Result<ColumnPlan> {
        let reading = chooser.decide_pooled(name, &self.evidence, existing)?;
        // Whether a short year could also come first depends on how far all the dates are spread.
        chooser.wants_all |= reading.dates.iter().any(DateFormat::guesses_century);
        Ok(ColumnPlan::Leaf(reading, (!chooser.complete).then(|| self.sorts())))
    }

    /// `existing` is the place's type in the table.
    fn plan(self, path: &FieldPath, existing: Option<&DataType>, chooser: &mut TypeChooser) -> Result<ColumnPlan> {
        let context = chooser.context;
        let name = path.name.as_str();
        let existing = existing.filter(|data_type| **data_type != DataType::Utf8 || !context.is_undecided(name));
        if context.declared_or_text(name).is_some() {
            return self.plan_leaf(name, existing, chooser);
        }
        let has_scalars = self.bare + self.texts > 0;
        let is_list = self.element.is_some() && self.objects == 0 && !has_scalars;
        let is_mixed = self.objects > 0
            || self.element.is_some()
            || (self.bare > 0 && self.texts > 0 && !context.options.spells_numbers());
        match existing {
            Some(DataType::Struct(fields)) => self.plan_members(path, fields, chooser),
            Some(DataType::List(element)) => self.plan_list(path, Some(element.data_type()), chooser),
            Some(DataType::Map(entries, _)) => {
                let (key, value) = types::map_parts(entries)?;
                chooser.report_null_markers(name, &self.evidence);
                let mut values = Self::default();
                for (_, member) in self.members {
                    values.merge(member, 0)?;
                }
                let values = values.plan(path, Some(value), chooser)?;
                Ok(ColumnPlan::Map(
                    Reading::new(key.clone(), Chooser::Table),
                    Box::new(values),
                ))
            }
            // Where steps stand between, all that is remembered of a list is the type of its elements.
            _ if is_list && (existing.is_none() || !context.expects_table_types) => {
                self.plan_list(path, existing, chooser)
            }
            None if !self.members.is_empty() && !has_scalars && self.element.is_none() => {
                self.plan_members(path, &Fields::empty(), chooser)
            }
            None if is_mixed => {
                if has_scalars || self.element.is_some() {
                    chooser.findings.warn(format!(
                        "`{name}` holds values of several kinds, so it is text, with JSON for those that are not strings; --types can choose another type"
                    ));
                }
                self.plan_leaf(name, Some(&DataType::Utf8), chooser)
            }
            _ => {
                self.warn_if_taken_for_text(name, existing, chooser);
                self.plan_leaf(name, existing, chooser)
            }
        }
    }

    /// A table may have a column of strings only because its first load had no value there.
    fn warn_if_taken_for_text(&self, name: &str, existing: Option<&DataType>, chooser: &mut TypeChooser) {
        let had_no_value = chooser
            .context
            .remembered
            .column(name)
            .is_some_and(|column| column.data_type.is_none());
        let has_other_values = self.bare > 0 || self.objects > 0 || self.element.is_some();
        if existing == Some(&DataType::Utf8) && had_no_value && has_other_values {
            chooser.findings.warn(format!(
                "`{name}` is a string in the table, so its values were loaded as JSON text"
            ));
        }
    }

    fn plan_list(self, path: &FieldPath, element: Option<&DataType>, chooser: &mut TypeChooser) -> Result<ColumnPlan> {
        chooser.report_null_markers(&path.name, &self.evidence);
        let element = self.element.unwrap_or_default().plan(path, element, chooser)?;
        Ok(ColumnPlan::List(Box::new(element)))
    }

    fn plan_members(self, path: &FieldPath, existing: &Fields, chooser: &mut TypeChooser) -> Result<ColumnPlan> {
        let context = chooser.context;
        chooser.report_null_markers(&path.name, &self.evidence);
        let mut columns: Vec<(String, Shape)> = Vec::new();
        let mut keys = HashMap::new();
        let merges_cases = self.has_variants && !self.minds_case;
        for (key, member) in self.members {
            let twin = if merges_cases {
                columns.iter().position(|(known, _)| same_name(known, &key))
            } else {
                None
            };
            keys.insert(key.clone(), twin.unwrap_or(columns.len()));
            match twin {
                Some(twin) => columns[twin].1.merge(member, 0)?,
                None => columns.push((key, member)),
            }
        }
        let wanted = columns
            .iter()
            .enumerate()
            .map(|(position, (key, _))| context.wanted_name(key, position));
        let names = naming::assign(&path.dotted, wanted.collect(), context, &mut chooser.findings);
        let mut fields = Vec::new();
        for (name, (_, member)) in names.iter().zip(columns) {
            let inner = path.child(name, context);
            let in_struct = existing
                .iter()
                .find(|field| same_name(field.name(), if path.dotted.is_empty() { &inner.name } else { name }));
            let known = in_struct
                .map(|field| field.data_type())
                .or_else(|| context.expected_type(&inner.name));
            let flattened = if member.has_no_value() {
                null_object(&inner, name, &names, context)
            } else {
                None
            };
            fields.push((
                name.clone(),
                member.plan(&inner, flattened.as_ref().or(known), chooser)?,
            ));
        }
        // A struct needs a field even where no record has one. With --flatten each field is a column, and is null.
        let is_flattened = context.options.flatten && !path.dotted.is_empty();
        let count = if !fields.is_empty() {
            0
        } else if is_flattened {
            existing.len()
        } else {
            1
        };
        for field in existing.iter().take(count) {
            let plan = Self::default().plan(&path.child(field.name(), context), Some(field.data_type()), chooser)?;
            fields.push((field.name().clone(), plan));
        }
        Ok(ColumnPlan::Struct(fields, keys))
    }
}

/// For a member that is always null, the struct of the columns that it was flattened into in earlier loads.
fn null_object(path: &FieldPath, name: &str, siblings: &[String], context: &ReadContext) -> Option<DataType> {
    let mut fields = context.flattened_fields(&path.name);
    fields.retain(|field| {
        let joined = format!("{name}_{}", field.name());
        let is_its_column = |sibling: &String| {
            same_name(sibling, &joined) || (sibling.len() > name.len() && joined.starts_with(&format!("{sibling}_")))
        };
        !siblings.iter().any(is_its_column)
    });
    (!fields.is_empty()).then(|| DataType::Struct(fields.into()))
}
