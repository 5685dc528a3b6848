//! The frames of a window: for each sorted row, the rows that its value is computed from.

use std::ops::Range;

pub(crate) struct WindowFrames<'a> {
    pub groups: &'a [Range<usize>],
    /// Within a group, neither end of a frame moves back.
    pub frames: Vec<Range<u32>>,
    /// Whether every frame starts where its group does, so that no row leaves.
    pub only_grow: bool,
}

/// How a row's frame differs from that of the row before. Rows enter before others leave.
pub(crate) struct FrameChange {
    /// Whether the row is the first of its group, so that all before it are to be forgotten.
    pub restarts: bool,
    pub entering: Range<usize>,
    pub leaving: Range<usize>,
}

impl WindowFrames<'_> {
    /// One for each row.
    pub fn changes(&self) -> impl Iterator<Item = FrameChange> {
        self.groups.iter().flat_map(move |group| {
            let first = group.start;
            let mut last = first..first;
            group.clone().map(move |row| {
                let frame = self.frames[row].start as usize..self.frames[row].end as usize;
                let (entering, leaving) = if frame.is_empty() {
                    (0..0, last.clone())
                } else {
                    (last.end..frame.end, last.start..frame.start)
                };
                last = frame.start.min(frame.end)..frame.end;
                FrameChange {
                    restarts: row == first,
                    entering,
                    leaving,
                }
            })
        })
    }
}
