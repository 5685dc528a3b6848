//! Takes documents out of their compression and their archives, and finds the format of each.

use std::io::{self, BufReader};

use super::context::ReadContext;
use super::decompress::{Compression, LimitedExpansion};
use super::files::{Blob, Document};
use super::findings::Findings;
use super::include::FileFilter;
use super::{InputFormat, cells, format, limits};
use crate::error::{At, Error, Result};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Nesting {
    Outermost,
    InArchive,
}

fn damaged(error: zip::result::ZipError) -> Error {
    Error::data(format!("it is not a zip archive that can be read: {error}"))
}

impl Document {
    /// The documents that it is or contains, each with its format. Must be called where blocking is allowed.
    pub(super) fn unpack(self, context: &ReadContext, findings: &mut Findings) -> Result<Vec<Self>> {
        let name = self.name.clone();
        self.unpack_at(Nesting::Outermost, context, findings).at(name)
    }

    fn unpack_at(mut self, nesting: Nesting, context: &ReadContext, findings: &mut Findings) -> Result<Vec<Self>> {
        let mut start = self.first_bytes()?;
        self.compression = Compression::of(&start)?;
        if let Some(compression) = self.compression {
            findings.note(format!("{compression:?}").to_lowercase());
            start = self.first_bytes()?;
        }
        let zipped = start.starts_with(b"PK\x03\x04") || start.starts_with(b"PK\x05\x06");
        let given = context.options.input_format;
        self.format = given.unwrap_or_else(|| format::detect(&self.extension(), &start));
        if self.compression.is_some() && (zipped || format::needs_seeking(self.format)) {
            self.decompress(context)?;
        }
        if zipped {
            match self.members(nesting, context, findings)? {
                Some(members) => return Ok(members),
                None => self.format = InputFormat::Excel,
            }
        }
        if self.format == InputFormat::Excel {
            return cells::sheets_of(&self, context, findings);
        }
        if let (InputFormat::Json | InputFormat::Jsonl, Some(path)) = (self.format, &context.options.json_path) {
            self.narrow_to(path);
        }
        Ok(vec![self])
    }

    /// The files in a zip archive, unless it is a workbook. They are copied out under names of our own choosing, so
    /// that no member's name ever becomes a path.
    fn members(&self, nesting: Nesting, context: &ReadContext, findings: &mut Findings) -> Result<Option<Vec<Self>>> {
        let mut archive = zip::ZipArchive::new(BufReader::new(self.blob.open()?)).map_err(damaged)?;
        let mut names = Vec::new();
        let mut declared_size = 0_u64;
        for index in 0..archive.len() {
            let member = archive.by_index_raw(index).map_err(damaged)?;
            declared_size = declared_size.saturating_add(member.size());
            if !member.is_dir() {
                names.push((member.name().map_err(damaged)?.to_string(), index));
            }
        }
        limits::check_expansion(self.blob.size, declared_size)?;
        let has = |wanted: &str| names.iter().any(|(name, _)| name.to_lowercase().starts_with(wanted));
        if has("xl/workbook.") || (has("mimetype") && has("content.xml")) {
            return Ok(None);
        }
        if nesting == Nesting::InArchive {
            let error = Error::unsupported("it is an archive inside an archive");
            return Err(error.with_hint("unpack the outer one first"));
        }
        findings.note("zip");
        names.sort();
        let filter = FileFilter::new(&context.options.include)?;
        let mut documents = Vec::new();
        let mut count = 0;
        for (name, index) in names.into_iter().filter(|(name, _)| filter.admits(name)) {
            let mut member = LimitedExpansion {
                expanded: archive.by_index(index).map_err(damaged)?,
                compressed: self.blob.size,
                count,
            };
            let blob = Blob::spool(&context.session, |file| Ok(io::copy(&mut member, file).map(drop)?)).at(&name)?;
            count = member.count;
            let member = self.member(&name, blob);
            documents.extend(member.unpack_at(Nesting::InArchive, context, findings).at(&name)?);
        }
        Ok(Some(documents))
    }
}
