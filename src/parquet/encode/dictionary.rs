//! The dictionary of a column chunk.

use arrow::array::{Array, ArrayRef};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

/// An odd number with no pattern in its bits. Multiplying by it spreads a key over the high bits.
pub(super) const SPREAD: u64 = 0x9E37_79B9_7F4A_7C15;

pub(super) trait DictionaryKey: Copy + Default + PartialEq {
    fn hash(self) -> u64;
    fn write_plain(keys: &[Self], out: &mut Vec<u8>);
}

macro_rules! number_keys {
    ($($bits:ty),*) => {$(
        impl DictionaryKey for $bits {
            #[inline]
            fn hash(self) -> u64 {
                let bits = u64::from(self);
                (bits ^ bits >> 32).wrapping_mul(SPREAD)
            }

            fn write_plain(keys: &[Self], out: &mut Vec<u8>) {
                out.extend(keys.iter().flat_map(|key| key.to_le_bytes()));
            }
        }
    )*};
}

number_keys!(u32, u64);

/// The distinct values, and the position among them of each value.
pub(super) struct Dictionary<K> {
    pub keys: Vec<K>,
    /// An open hash table of positions, kept nearly empty so that the first probe almost always decides.
    slots: Vec<u16>,
    pub positions: Vec<u16>,
}

const VACANT: u16 = u16::MAX;

impl<K: DictionaryKey> Dictionary<K> {
    pub fn new(rows: usize) -> Self {
        Self {
            keys: Vec::new(),
            slots: vec![VACANT; 1 << 10],
            positions: Vec::with_capacity(rows),
        }
    }

    /// Gives nothing once there are too many distinct values.
    #[inline]
    pub fn extend(&mut self, keys: impl Iterator<Item = K>) -> Option<()> {
        for key in keys {
            let position = self.slots[(key.hash() >> 44) as usize & (self.slots.len() - 1)];
            let position = if self.keys.get(usize::from(position)) == Some(&key) {
                position
            } else {
                self.find(key)?
            };
            self.positions.push(position);
        }
        Some(())
    }

    #[cold]
    fn find(&mut self, key: K) -> Option<u16> {
        let slot = self.slot_of(key);
        if self.slots[slot] != VACANT {
            return Some(self.slots[slot]);
        }
        let position = u16::try_from(self.keys.len())
            .ok()
            .filter(|position| *position != VACANT)?;
        self.keys.push(key);
        self.slots[slot] = position;
        if self.keys.len() * 8 > self.slots.len() {
            self.slots = vec![VACANT; self.slots.len() * 4];
            for position in 0..=position {
                let slot = self.slot_of(self.keys[usize::from(position)]);
                self.slots[slot] = position;
            }
        }
        Some(position)
    }

    fn slot_of(&self, key: K) -> usize {
        let mut slot = (key.hash() >> 44) as usize & (self.slots.len() - 1);
        while self
            .keys
            .get(usize::from(self.slots[slot]))
            .is_some_and(|other| *other != key)
        {
            slot = (slot + 1) & (self.slots.len() - 1);
        }
        slot
    }

    pub fn saves_space(&self) -> bool {
        !self.keys.is_empty() && self.keys.len() * 2 <= self.positions.len()
    }
}

/// Whether a sample shows that a column has far too many distinct values for a dictionary, which spares building most
/// of one. `hash` is given an array's position and a row of it.
pub(super) fn is_too_varied(arrays: &[ArrayRef], hash: impl Fn(usize, usize) -> u64) -> bool {
    const SAMPLE_ROWS: usize = 2048;
    let rows: usize = arrays.iter().map(Array::len).sum();
    if rows < SAMPLE_ROWS * 16 {
        return false;
    }
    // Evenly spaced rows would miss the repeats of a column that goes in cycles or in runs.
    let mut random = StdRng::seed_from_u64(0);
    let mut sample = Vec::with_capacity(SAMPLE_ROWS);
    for (position, array) in arrays.iter().enumerate() {
        let picks = (0..(array.len() * SAMPLE_ROWS).div_ceil(rows)).map(|_| random.random_range(0..array.len()));
        let picks = picks.filter(|row| array.is_valid(*row));
        sample.extend(picks.map(|row| hash(position, row)));
    }
    sample.sort_unstable();
    let repeats = sample.windows(2).filter(|pair| pair[0] == pair[1]).count();
    let most_keys = (rows / 2).min(usize::from(VACANT));
    let repeats_at_most_keys = sample.len() * sample.len() / 2 / most_keys;
    repeats < repeats_at_most_keys / 2
}
