//! Sums in twice the precision of a double.

/// A number as the sum of a double and a much smaller one.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct DoubleDouble(pub f64, pub f64);

impl DoubleDouble {
    #[inline]
    pub fn of_long(long: i64) -> Self {
        Self::normalized((long & !0xFFFF) as f64, (long & 0xFFFF) as f64)
    }

    #[inline]
    fn normalized(high: f64, low: f64) -> Self {
        let sum = high + low;
        if sum.is_finite() {
            Self(sum, low - (sum - high))
        } else {
            Self(high, 0.0)
        }
    }

    #[inline]
    pub fn plus(self, other: Self) -> Self {
        let sum = self.0 + other.0;
        let part = sum - self.0;
        Self::normalized(sum, (self.0 - (sum - part)) + (other.0 - part) + (self.1 + other.1))
    }

    #[inline]
    pub fn times(self, other: Self) -> Self {
        let product = self.0 * other.0;
        Self::normalized(
            product,
            self.0.mul_add(other.0, -product) + (self.0 * other.1 + self.1 * other.0),
        )
    }

    pub fn over(self, divisor: f64) -> Self {
        let quotient = self.0 / divisor;
        Self::normalized(quotient, (quotient.mul_add(-divisor, self.0) + self.1) / divisor)
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Sums {
    pub count: f64,
    pub values: DoubleDouble,
    pub squares: DoubleDouble,
}

impl Sums {
    #[inline]
    pub fn add(&mut self, value: DoubleDouble, squares: bool) {
        self.count += 1.0;
        self.values = self.values.plus(value);
        if squares {
            self.squares = self.squares.plus(value.times(value));
        }
    }

    #[inline]
    pub fn plus(self, other: Self) -> Self {
        Self {
            count: self.count + other.count,
            values: self.values.plus(other.values),
            squares: self.squares.plus(other.squares),
        }
    }
}

/// A sum of some values of one batch, and of what rounding took from it.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct RunningSum {
    pub sum: f64,
    pub lost: f64,
    pub count: u32,
}

impl RunningSum {
    #[inline]
    pub fn add(&mut self, value: DoubleDouble) {
        let sum = self.sum + value.0;
        let part = sum - self.sum;
        self.lost += (self.sum - (sum - part)) + (value.0 - part) + value.1;
        self.sum = sum;
        self.count += 1;
    }
}

/// The sums of a moving window. A row that leaves is never subtracted, since a huge value or a NaN cannot be undone.
/// The window is a queue made of two stacks instead, so each row is added twice in all.
#[derive(Debug, Default)]
pub(super) struct SumQueue {
    newer_rows: Vec<Sums>,
    /// The sums of all the newer rows.
    newer: Sums,
    /// For each older row, the sums of it and the older rows that came after it. The oldest is last.
    older: Vec<Sums>,
}

impl SumQueue {
    /// A row that never leaves need not be kept.
    #[inline]
    pub fn push(&mut self, row: Sums, may_leave: bool) {
        self.newer = self.newer.plus(row);
        if may_leave {
            self.newer_rows.push(row);
        }
    }

    #[inline]
    pub fn pop(&mut self) {
        if self.older.is_empty() {
            let mut later = Sums::default();
            for row in self.newer_rows.drain(..).rev() {
                later = later.plus(row);
                self.older.push(later);
            }
            self.newer = Sums::default();
        }
        self.older.pop();
    }

    pub fn clear(&mut self) {
        self.newer_rows.clear();
        self.newer = Sums::default();
        self.older.clear();
    }

    #[inline]
    pub fn total(&self) -> Sums {
        self.older.last().copied().unwrap_or_default().plus(self.newer)
    }

    pub fn size(&self) -> usize {
        (self.newer_rows.capacity() + self.older.capacity()) * size_of::<Sums>()
    }
}
