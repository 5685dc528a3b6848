//! Arithmetic, mathematics, comparisons and casts.

use super::function::{RowArguments, SparkFunction, ok, sees_nulls, strict};
use crate::error::{Error, Result};
use crate::exec::functions::decimals::{Rounding, Unscaled};
use crate::sql::spark::refusal::unsupported;
use crate::sql::spark::values::cast::{can_cast, cast_exact, cast_value, exact_number, try_cast_value};
use crate::sql::spark::values::columns::overflow;
use crate::sql::spark::values::scalar::Scalar;
use crate::sql::spark::values::text::scale_of;
use crate::types;

pub(super) static FUNCTIONS: &[SparkFunction] = &[
    strict("#cast(any) any", convert),
    strict("#try_cast(any) any", |row| {
        try_cast_value(row.get(0), &row.types[0], row.result)
    }),
    strict("boolean(any) boolean", convert),
    strict("tinyint(any) byte", convert),
    strict("smallint(any) short", convert),
    strict("int(any) int", convert),
    strict("bigint(any) long", convert),
    strict("float(any) float", convert),
    strict("double(any) double", convert),
    strict("string(any) string", convert),
    strict("binary(any) binary", convert),
    sees_nulls("raise_error(string) any", |row| Err(Error::data(row.text(0)))),
    sees_nulls("assert_true(boolean, string?) any", |row| match row.get(0) {
        Scalar::Bool(true) => Ok(Scalar::Null),
        _ => Err(Error::data(
            row.text_or(1, "the condition of assert_true() is not true"),
        )),
    }),
    strict("#within_levels(int, int) boolean", |row| match row.int(1) {
        most if row.int(0) <= most => ok(true),
        most => Err(Error::data(format!("a recursive query has more than {most} levels"))
            .with_hint("allow more, as in WITH RECURSIVE r MAX RECURSION LEVEL 1000 AS (...)")),
    }),
    strict("#compare(T, T) int", |row| ok(row.get(0).cmp(row.get(1)) as i32)),
    sees_nulls("#same(T, T) boolean", |row| ok(row.get(0) == row.get(1))),
    sees_nulls("greatest(T, T, T...) T", |row| ok(row.values.iter().max())),
    sees_nulls("least(T, T, T...) T", |row| {
        ok(row.values.iter().filter_map(Scalar::present).min())
    }),
    strict("+(decimal, decimal) any", |row| arithmetic('+', row)),
    strict("-(decimal, decimal) any", |row| arithmetic('-', row)),
    strict("*(decimal, decimal) any", |row| arithmetic('*', row)),
    strict("/(decimal, decimal) any", |row| arithmetic('/', row)),
    strict("%(decimal, decimal) any", |row| arithmetic('%', row)),
    strict("+(N, N) N", |row| arithmetic('+', row)),
    strict("-(N, N) N", |row| arithmetic('-', row)),
    strict("*(N, N) N", |row| arithmetic('*', row)),
    strict("/(double, double) double", |row| arithmetic('/', row)),
    strict("%(N, N) N", |row| arithmetic('%', row)),
    strict("div(N, N) long", whole_quotient),
    strict("div(duration, duration) long", whole_quotient),
    strict("div(months, months) long", |row| {
        check_divisor(row.get(1))?;
        ok(row.int(0) / row.int(1))
    }),
    strict("pmod(N, N) N", positive_remainder),
    strict("negative(N) N", negate),
    strict("positive(N) N", |row| ok(row.get(0))),
    strict("abs(N) N", |row| match row.get(0) {
        Scalar::Float(value) => ok(value.abs()),
        Scalar::Int(..0) | Scalar::Decimal(..0) => negate(row),
        other => ok(other),
    }),
    strict("round(N, int?) N", |row| round(row, Rounding::HalfUp)),
    strict("bround(N, int?) N", |row| round(row, Rounding::HalfEven)),
    strict("floor(N, int?) long", |row| round(row, Rounding::Floor)),
    strict("ceil ceiling(N, int?) long", |row| round(row, Rounding::Ceiling)),
    strict("rint(double) double", |row| ok(row.float(0).round_ties_even())),
    strict("sign signum(double) double", |row| {
        ok(if row.float(0) == 0.0 {
            row.float(0)
        } else {
            row.float(0).signum()
        })
    }),
    strict("sign signum(interval) double", |row| ok(row.int(0).signum() as f64)),
    strict("sqrt(double) double", |row| ok(row.float(0).sqrt())),
    strict("cbrt(double) double", |row| ok(row.float(0).cbrt())),
    strict("exp(double) double", |row| ok(row.float(0).exp())),
    strict("expm1(double) double", |row| ok(row.float(0).exp_m1())),
    strict("pow power(double, double) double", |row| {
        ok(row.float(0).powf(row.float(1)))
    }),
    strict("ln log(double) double", |row| ok(above(row.float(0), 0.0).map(f64::ln))),
    strict("log(double, double) double", |row| {
        ok(above(row.float(0), 0.0)
            .zip(above(row.float(1), 0.0))
            .map(|(base, value)| value.ln() / base.ln()))
    }),
    strict("log2(double) double", |row| {
        ok(above(row.float(0), 0.0).map(|value| value.ln() / 2_f64.ln()))
    }),
    strict("log10(double) double", |row| {
        ok(above(row.float(0), 0.0).map(f64::log10))
    }),
    strict("log1p(double) double", |row| {
        ok(above(row.float(0), -1.0).map(f64::ln_1p))
    }),
    strict("sin(double) double", |row| ok(row.float(0).sin())),
    strict("cos(double) double", |row| ok(row.float(0).cos())),
    strict("tan(double) double", |row| ok(row.float(0).tan())),
    strict("cot(double) double", |row| ok(row.float(0).tan().recip())),
    strict("sec(double) double", |row| ok(row.float(0).cos().recip())),
    strict("csc(double) double", |row| ok(row.float(0).sin().recip())),
    strict("asin(double) double", |row| ok(row.float(0).asin())),
    strict("acos(double) double", |row| ok(row.float(0).acos())),
    strict("atan(double) double", |row| ok(row.float(0).atan())),
    strict("atan2(double, double) double", |row| {
        ok((row.float(0) + 0.0).atan2(row.float(1) + 0.0))
    }),
    strict("sinh(double) double", |row| ok(row.float(0).sinh())),
    strict("cosh(double) double", |row| ok(row.float(0).cosh())),
    strict("tanh(double) double", |row| ok(row.float(0).tanh())),
    strict("asinh(double) double", |row| ok(row.float(0).asinh())),
    strict("acosh(double) double", |row| ok(row.float(0).acosh())),
    strict("atanh(double) double", |row| ok(row.float(0).atanh())),
    strict("hypot(double, double) double", |row| {
        ok(row.float(0).hypot(row.float(1)))
    }),
    strict("degrees(double) double", |row| ok(row.float(0).to_degrees())),
    strict("radians(double) double", |row| ok(row.float(0).to_radians())),
    strict("pi() double", |_| ok(std::f64::consts::PI)),
    strict("e() double", |_| ok(std::f64::consts::E)),
    strict("factorial(int) long", |row| {
        ok((0..=20)
            .contains(&row.int(0))
            .then(|| (1..=row.int(0)).product::<i64>()))
    }),
    sees_nulls("isnan(double) boolean", |row| ok(row.float(0).is_nan())),
    sees_nulls("nanvl(double, double) double", |row| {
        ok(row.get(usize::from(row.float(0).is_nan())))
    }),
    strict("width_bucket(double, double, double, long) long", |row| ok(bucket(row))),
    strict("&(I, I) I", |row| ok(row.int(0) & row.int(1))),
    strict("|(I, I) I", |row| ok(row.int(0) | row.int(1))),
    strict("^(I, I) I", |row| ok(row.int(0) ^ row.int(1))),
    strict("~(I) I", |row| ok(!row.int(0))),
    strict("bit_count(long) int", |row| ok(row.int(0).count_ones())),
    strict("bit_get getbit(long, int) byte", |row| match row.int(1) {
        place @ 0..64 => ok((row.int(0) >> place) & 1),
        place => Err(Error::data(format!("a long has no bit {place}"))),
    }),
    strict("shiftleft(int, int) int", |row| {
        ok((row.int(0) as i32).wrapping_shl(row.int(1) as u32))
    }),
    strict("shiftleft(long, int) long", |row| {
        ok(row.int(0).wrapping_shl(row.int(1) as u32))
    }),
    strict("shiftright(int, int) int", |row| {
        ok((row.int(0) as i32).wrapping_shr(row.int(1) as u32))
    }),
    strict("shiftright(long, int) long", |row| {
        ok(row.int(0).wrapping_shr(row.int(1) as u32))
    }),
    strict("shiftrightunsigned(int, int) int", |row| {
        ok((row.int(0) as u32).wrapping_shr(row.int(1) as u32) as i32)
    }),
    strict("shiftrightunsigned(long, int) long", |row| {
        ok((row.int(0) as u64).wrapping_shr(row.int(1) as u32) as i64)
    }),
];

/// The first argument in the type of the result.
pub(super) fn convert(row: &RowArguments) -> Result<Scalar> {
    if !can_cast(&row.types[0], row.result) {
        return Err(unsupported(format_args!(
            "a cast of {} to {}",
            types::name(&row.types[0]),
            types::name(row.result)
        )));
    }
    cast_value(row.get(0), &row.types[0], row.result)
}

pub(super) fn division_by_zero() -> Error {
    Error::data("division by zero").with_hint("use try_divide() to get a null")
}

fn check_divisor(divisor: &Scalar) -> Result<()> {
    match divisor {
        Scalar::Int(0) | Scalar::Decimal(0) => Err(division_by_zero()),
        Scalar::Float(value) if *value == 0.0 => Err(division_by_zero()),
        _ => Ok(()),
    }
}

fn exact(row: &RowArguments, index: usize) -> Unscaled {
    exact_number(row.get(index), &row.types[index])
}

fn in_result_type(number: Option<Unscaled>, row: &RowArguments) -> Result<Scalar> {
    number
        .and_then(|number| cast_exact(number, row.result))
        .ok_or_else(|| overflow(row.result))
}

fn arithmetic(sign: char, row: &RowArguments) -> Result<Scalar> {
    if let '/' | '%' = sign {
        check_divisor(row.get(1))?;
    }
    match (row.get(0), row.get(1), sign) {
        (Scalar::Float(a), Scalar::Float(b), _) => ok(match sign {
            '+' => a + b,
            '-' => a - b,
            '*' => a * b,
            '/' => a / b,
            _ => a % b,
        }),
        (Scalar::Int(a), Scalar::Int(b), '%') => ok(a.wrapping_rem(*b)),
        _ => in_result_type(exact(row, 0).apply(sign, exact(row, 1), scale_of(row.result)), row),
    }
}

fn whole_quotient(row: &RowArguments) -> Result<Scalar> {
    if row.types[0].is_floating() {
        return Err(Error::usage("DIV takes integers or decimals"));
    }
    check_divisor(row.get(1))?;
    let quotient = exact(row, 0).unscaled.checked_div(exact(row, 1).unscaled);
    in_result_type(quotient.map(|unscaled| Unscaled { unscaled, scale: 0 }), row)
}

fn positive_remainder(row: &RowArguments) -> Result<Scalar> {
    let with_divisor = |sign, value: Scalar| {
        arithmetic(
            sign,
            &RowArguments {
                values: &[value, row.get(1).clone()],
                ..*row
            },
        )
    };
    let remainder = arithmetic('%', row)?;
    if matches!(remainder, Scalar::Int(..0) | Scalar::Decimal(..0)) || remainder.float() < 0.0 {
        return with_divisor('%', with_divisor('+', remainder)?);
    }
    Ok(remainder)
}

pub(super) fn negate(row: &RowArguments) -> Result<Scalar> {
    match row.get(0) {
        Scalar::Float(value) => ok(-value),
        Scalar::Decimal(value) => Ok(Scalar::Decimal(-value)),
        Scalar::List(parts) => Ok(parts.iter().map(|part| part.int().saturating_neg()).collect()),
        other => ok(other.int().checked_neg().ok_or_else(|| overflow(row.result))?),
    }
}

/// A double is rounded as it is written, so 1.005 gives 1.01.
fn round(row: &RowArguments, rounding: Rounding) -> Result<Scalar> {
    let number = match row.get(0) {
        Scalar::Float(value) if row.result.is_integer() => {
            let whole = if rounding == Rounding::Floor {
                value.floor()
            } else {
                value.ceil()
            };
            return if whole.abs() > i64::MAX as f64 {
                Err(overflow(row.result))
            } else {
                ok(whole as i64)
            };
        }
        Scalar::Float(value) if !value.is_finite() => return ok(*value),
        Scalar::Float(value) => Unscaled::of_double(*value),
        _ => Some(exact(row, 0)),
    };
    let places = row.int(1).clamp(-400, 400) as i32;
    in_result_type(
        number.and_then(|number| number.rescale(places.min(number.scale), rounding)),
        row,
    )
}

/// A logarithm's argument. Spark gives a null at and below the bound.
fn above(value: f64, bound: f64) -> Option<f64> {
    (value > bound || value.is_nan()).then_some(value)
}

fn bucket(row: &RowArguments) -> Option<i64> {
    let (value, first, last, count) = (row.float(0), row.float(1), row.float(2), row.int(3));
    if !(1..i64::MAX).contains(&count) || value.is_nan() || first == last || !first.is_finite() || !last.is_finite() {
        return None;
    }
    let direction = (last - first).signum();
    Some(if (value - first) * direction < 0.0 {
        0
    } else if (value - last) * direction >= 0.0 {
        count + 1
    } else {
        (count as f64 * (value - first) / (last - first)) as i64 + 1
    })
}
