//! The dictionary of a column chunk.

/// An odd number with no pattern in its bits. Multiplying by it spreads a key over the high bits.
pub(super) const SPREAD: u64 = 0x9E37_79B9_7F4A_7C15;

const VACANT: u16 = u16::MAX;
/// Readers hold a dictionary whole, so it takes no new value past this size.
const MOST_BYTES: usize = 4 << 20;

/// A value that a dictionary can hold.
pub(super) trait DictionaryValue: Copy {
    /// What is kept to recognise the value.
    type Key;

    /// Only its high bits count.
    fn hash(self) -> u32;
    /// `page` has the dictionary's values.
    fn has_key(self, key: &Self::Key, page: &[u8]) -> bool;
    /// Adds it to the dictionary's page.
    fn store(self, page: &mut Vec<u8>) -> Self::Key;
}

/// The distinct values so far.
pub(super) struct Dictionary<K> {
    pub keys: Vec<K>,
    hashes: Vec<u32>,
    /// The values, in the plain encoding.
    pub page: Vec<u8>,
    /// An open hash table of positions, kept nearly empty so that the first probe almost always decides.
    slots: Vec<u16>,
}

#[inline]
fn first_slot(hash: u32, slots: usize) -> usize {
    (hash >> 12) as usize & (slots - 1)
}

impl<K> Dictionary<K> {
    pub fn new() -> Self {
        Self {
            keys: Vec::new(),
            hashes: Vec::new(),
            page: Vec::new(),
            slots: vec![VACANT; 1 << 10],
        }
    }

    /// Fills `positions` with those of the values. Gives nothing once there are too many distinct ones.
    #[inline]
    pub fn look_up<V>(&mut self, values: impl Iterator<Item = V>, positions: &mut [u16]) -> Option<()>
    where
        V: DictionaryValue<Key = K>,
    {
        let mut pairs = values.zip(positions);
        loop {
            // Nothing changes during this search, so these stay in registers.
            let (slots, keys, page) = (&self.slots[..], &self.keys[..], &self.page[..]);
            let unusual = pairs.find_map(|(value, position)| {
                *position = slots[first_slot(value.hash(), slots.len())];
                let key = keys.get(usize::from(*position));
                (!key.is_some_and(|key| value.has_key(key, page))).then_some((value, position))
            });
            let Some((value, position)) = unusual else {
                return Some(());
            };
            *position = self.find(value)?;
        }
    }

    /// The position of a value that is new, or is not in its first slot.
    #[inline(never)]
    fn find<V: DictionaryValue<Key = K>>(&mut self, value: V) -> Option<u16> {
        let hash = value.hash();
        let slot = self.slot_of(hash, |key| value.has_key(key, &self.page));
        if self.slots[slot] != VACANT {
            return Some(self.slots[slot]);
        }
        let position = u16::try_from(self.keys.len()).ok()?;
        if position == VACANT || self.page.len() > MOST_BYTES {
            return None;
        }
        self.keys.push(value.store(&mut self.page));
        self.hashes.push(hash);
        self.slots[slot] = position;
        if self.keys.len() * 8 > self.slots.len() {
            self.slots = vec![VACANT; self.slots.len() * 4];
            for position in 0..=position {
                let slot = self.slot_of(self.hashes[usize::from(position)], |_| false);
                self.slots[slot] = position;
            }
        }
        Some(position)
    }

    /// The slot of the wanted key, or the vacant one where it belongs.
    #[inline]
    fn slot_of(&self, hash: u32, is_wanted: impl Fn(&K) -> bool) -> usize {
        let mut slot = first_slot(hash, self.slots.len());
        while let Some(key) = self.keys.get(usize::from(self.slots[slot]))
            && !is_wanted(key)
        {
            slot = (slot + 1) & (self.slots.len() - 1);
        }
        slot
    }
}
