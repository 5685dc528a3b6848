//! The encoding of a document: by its own mark, by `--encoding`, or by a guess.

use std::io::Read;

use encoding_rs::{Encoding, UTF_8};

use super::context::ReadContext;
use super::encoding;
use super::files::Document;
use super::findings::Findings;
use crate::error::Result;

impl Document {
    /// Its encoding, and whether that is certain after looking at so many bytes.
    pub(super) fn encoding(
        &self,
        context: &ReadContext,
        looked_at: u64,
        findings: &mut Findings,
    ) -> Result<(&'static Encoding, bool)> {
        let mut head = Vec::new();
        self.open()?.take(1024).read_to_end(&mut head)?;
        let declared = context.options.declared_encoding()?;
        let known = match declared {
            Some(declared) if Encoding::for_bom(&head).is_none() => Some(declared),
            _ => encoding::evident(&head)?,
        };
        if let Some(known) = known {
            let code_page = declared.filter(|declared| declared.is_ascii_compatible() && *declared != UTF_8);
            findings.remembered.encoding = code_page.map(|code_page| code_page.name().into());
            if known != UTF_8 {
                findings.note(format!("encoding {}", known.name()));
            }
            return Ok((known, true));
        }
        let before = context
            .remembered
            .encoding
            .as_ref()
            .and_then(|name| Encoding::for_label(name.as_bytes()));
        let mut sample = self.open()?.take(looked_at);
        let mut guessed = encoding::guess(&mut sample, before)?;
        if guessed == UTF_8 {
            return Ok((UTF_8, sample.limit() > 0));
        }
        if sample.limit() == 0 {
            guessed = encoding::guess(self.open()?, before)?;
        }
        let name = guessed.name();
        findings.note(format!("encoding {name}"));
        if guessed != UTF_8 && before != Some(guessed) {
            findings.remembered.encoding = Some(name.into());
            findings.warn(format!(
                "{} is not UTF-8, and was read as {name}; if its letters look wrong, name the --encoding",
                self.name
            ));
        }
        Ok((guessed, true))
    }
}
