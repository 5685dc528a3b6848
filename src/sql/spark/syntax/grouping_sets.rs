//! The grouping sets that `ROLLUP`, `CUBE` and a list of them stand for.

use crate::error::{Error, Result};

const MOST_SETS: usize = 4096;

/// All the parts, then all but the last, and so on down to none.
pub(super) fn rollup<T: Clone>(parts: Vec<Vec<T>>) -> Vec<Vec<T>> {
    (0..=parts.len()).rev().map(|count| parts[..count].concat()).collect()
}

/// Every choice among the parts.
pub(super) fn cube<T: Clone>(parts: Vec<Vec<T>>) -> Result<Vec<Vec<T>>> {
    product(parts.into_iter().map(|part| vec![part, Vec::new()]).collect())
}

/// Every way to take one set from each list.
pub(super) fn product<T: Clone>(lists: Vec<Vec<Vec<T>>>) -> Result<Vec<Vec<T>>> {
    let mut sets: Vec<Vec<T>> = vec![Vec::new()];
    for list in lists {
        if sets.len() * list.len() > MOST_SETS {
            return Err(Error::usage(format!(
                "GROUP BY has more than {MOST_SETS} grouping sets"
            )));
        }
        let extended = |set: &Vec<T>| {
            list.iter()
                .map(|more| [set.as_slice(), more].concat())
                .collect::<Vec<_>>()
        };
        sets = sets.iter().flat_map(extended).collect();
    }
    Ok(sets)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rollup_drops_keys_from_the_end_and_a_cube_drops_any() {
        let parts = || vec![vec!['a'], vec!['b', 'c']];
        assert_eq!(rollup(parts()), [vec!['a', 'b', 'c'], vec!['a'], vec![]]);
        assert_eq!(
            cube(parts()).unwrap(),
            [vec!['a', 'b', 'c'], vec!['a'], vec!['b', 'c'], vec![]]
        );
    }
}
