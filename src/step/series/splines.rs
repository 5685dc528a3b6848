//! Curves through points whose `x` rises strictly. Fitting one takes time in proportion to their number.

/// The spline of some degree through the points, with not-a-knot ends, as a sum of B-splines.
pub(super) struct Spline {
    degree: usize,
    knots: Vec<f64>,
    coefficients: Vec<f64>,
}

impl Spline {
    /// There must be more points than the degree, which is at least 1.
    pub fn through(x: &[f64], y: &[f64], degree: usize) -> Option<Self> {
        let count = x.len();
        if count <= degree {
            return None;
        }
        // The inner knots of an odd degree are at the points, and those of an even one between them.
        let inner_knot = |index: usize| x[index + degree.div_ceil(2)].midpoint(x[index + degree / 2 + 1]);
        let mut knots = vec![x[0]; degree + 1];
        knots.extend((0..count - degree - 1).map(inner_knot));
        knots.resize(count + degree + 1, x[count - 1]);
        let mut spline = Self {
            degree,
            knots,
            coefficients: y.to_vec(),
        };

        let mut matrix = BandMatrix::new(count, degree);
        for (row, x) in x.iter().enumerate() {
            let span = spline.span(*x).clamp(row, row + degree);
            for (offset, weight) in spline.basis(span, *x).into_iter().enumerate() {
                *matrix.at(row, span - degree + offset) = weight;
            }
        }
        matrix.solve(&mut spline.coefficients);
        Some(spline)
    }

    /// The index of the knot at which the piece that holds `x` begins.
    fn span(&self, x: f64) -> usize {
        let after = self.knots.partition_point(|knot| *knot <= x);
        after.clamp(self.degree + 1, self.coefficients.len()) - 1
    }

    /// The values at `x` of the B-splines from `span - degree` to `span`, by the recurrence of Cox and de Boor.
    fn basis(&self, span: usize, x: f64) -> Vec<f64> {
        let mut weights = Vec::with_capacity(self.degree + 1);
        weights.push(1.0);
        for degree in 1..=self.degree {
            let mut from_left = 0.0;
            for (index, weight) in weights.iter_mut().enumerate() {
                let low = self.knots[span + index + 1 - degree];
                let high = self.knots[span + index + 1];
                let share = *weight / (high - low);
                *weight = from_left + (high - x) * share;
                from_left = (x - low) * share;
            }
            weights.push(from_left);
        }
        weights
    }

    pub fn at(&self, x: f64) -> f64 {
        let span = self.span(x);
        let coefficients = &self.coefficients[span - self.degree..];
        self.basis(span, x)
            .iter()
            .zip(coefficients)
            .map(|(weight, coefficient)| weight * coefficient)
            .sum()
    }
}

/// A square matrix that is zero more than `reach` columns from its diagonal.
struct BandMatrix {
    reach: usize,
    cells: Vec<f64>,
}

impl BandMatrix {
    fn new(size: usize, reach: usize) -> Self {
        Self {
            reach,
            cells: vec![0.0; size * (2 * reach + 1)],
        }
    }

    fn at(&mut self, row: usize, column: usize) -> &mut f64 {
        &mut self.cells[row * (2 * self.reach + 1) + self.reach + column - row]
    }

    /// Replaces the right-hand side by the solution. A matrix of B-splines is totally positive, and needs no pivoting.
    fn solve(mut self, values: &mut [f64]) {
        let size = values.len();
        let reach = self.reach;
        let after = |index: usize| index + 1..(index + reach + 1).min(size);
        for pivot in 0..size {
            for row in after(pivot) {
                let factor = *self.at(row, pivot) / *self.at(pivot, pivot);
                for column in after(pivot) {
                    let above = *self.at(pivot, column);
                    *self.at(row, column) -= factor * above;
                }
                values[row] -= factor * values[pivot];
            }
        }
        for row in (0..size).rev() {
            let known: f64 = after(row).map(|column| *self.at(row, column) * values[column]).sum();
            values[row] = (values[row] - known) / *self.at(row, row);
        }
    }
}

/// The piecewise cubic that never overshoots its points: PCHIP, with the slopes of Fritsch and Butland.
pub(super) struct MonotoneCubic<'a> {
    x: &'a [f64],
    y: &'a [f64],
}

impl<'a> MonotoneCubic<'a> {
    /// There must be two points or more.
    pub fn through(x: &'a [f64], y: &'a [f64]) -> Option<Self> {
        (x.len() >= 2).then_some(Self { x, y })
    }

    /// A piece goes from the point of its number to the next.
    fn width(&self, piece: usize) -> f64 {
        self.x[piece + 1] - self.x[piece]
    }

    fn secant(&self, piece: usize) -> f64 {
        (self.y[piece + 1] - self.y[piece]) / self.width(piece)
    }

    fn slope(&self, point: usize) -> f64 {
        let last = self.x.len() - 1;
        if last == 1 {
            return self.secant(0);
        }
        if point == 0 {
            return self.end_slope(0, 1);
        }
        if point == last {
            return self.end_slope(last - 1, last - 2);
        }
        let before = self.secant(point - 1);
        let after = self.secant(point);
        if !same_sign(before, after) {
            return 0.0;
        }
        let weight_before = 2.0 * self.width(point) + self.width(point - 1);
        let weight_after = self.width(point) + 2.0 * self.width(point - 1);
        (weight_before + weight_after) / (weight_before / before + weight_after / after)
    }

    /// That of the parabola through the two pieces at an end, limited so that the curve keeps its shape.
    fn end_slope(&self, outer: usize, inner: usize) -> f64 {
        let secant = self.secant(outer);
        let share = self.width(outer) / (self.width(outer) + self.width(inner));
        let slope = secant + (secant - self.secant(inner)) * share;
        if !same_sign(slope, secant) {
            0.0
        } else if slope.abs() > 3.0 * secant.abs() {
            3.0 * secant
        } else {
            slope
        }
    }

    pub fn at(&self, x: f64) -> f64 {
        let piece = self.x.partition_point(|point| *point <= x).clamp(1, self.x.len() - 1) - 1;
        let distance = x - self.x[piece];
        let share = distance / self.width(piece);
        let secant = self.secant(piece);
        let bend = (self.slope(piece) - secant) * (1.0 - share) - (self.slope(piece + 1) - secant) * share;
        self.y[piece] + distance * (secant + (1.0 - share) * bend)
    }
}

/// Zero has no sign.
fn same_sign(a: f64, b: f64) -> bool {
    (a > 0.0 && b > 0.0) || (a < 0.0 && b < 0.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    const X: [f64; 8] = [0.0, 1.0, 1.5, 4.0, 5.0, 7.0, 7.5, 10.0];

    #[test]
    fn a_spline_reproduces_a_polynomial_of_its_degree() {
        for degree in 1..=7 {
            let polynomial = |x: f64| (x - 3.0).powi(degree) + x;
            let spline = Spline::through(&X, &X.map(polynomial), degree as usize).unwrap();
            for x in [0.0, 0.3, 2.0, 6.9, 10.0] {
                assert!((spline.at(x) - polynomial(x)).abs() < 1e-6, "degree {degree} at {x}");
            }
        }
        assert!(Spline::through(&X, &X, 8).is_none());
    }

    #[test]
    fn a_monotone_cubic_does_not_overshoot_a_step() {
        let y = [0.0, 0.0, 0.0, 0.0, 1.0, 1.0, 1.0, 1.0];
        let curve = MonotoneCubic::through(&X, &y).unwrap();
        assert_eq!([3.0, 4.25, 4.5, 6.0].map(|x| curve.at(x)), [0.0, 0.15625, 0.5, 1.0]);
    }
}
