//! Loads the weather, cleans it with a Rust function and a rule, reads the first version again, and restores it.
//!
//! ```text
//! cargo run --example library
//! ```

use std::sync::Arc;

use limno::arrow::array::{ArrayRef, AsArray};
use limno::arrow::datatypes::{DataType, Float64Type};
use limno::arrow::error::ArrowError;
use limno::step::{Derive, Fill, FillMethod};
use limno::{AsOf, Job, Restore, Rule, Selection, Session, Table};

fn celsius(arguments: &[ArrayRef]) -> Result<ArrayRef, ArrowError> {
    let fahrenheit = arguments[0].as_primitive::<Float64Type>();
    Ok(Arc::new(
        fahrenheit.unary::<_, Float64Type>(|degrees| (degrees - 32.0) / 1.8),
    ))
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let path = format!("{}/weather", folder.path().display());
    let session = Session::builder()
        .function("celsius", vec![DataType::Float64], DataType::Float64, celsius)
        .build()?;

    Job::new(&path)
        .from(concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/weather.csv.gz"))
        .run(&session)
        .await?;
    Job::new(&path)
        .step(
            Fill::new()
                .columns(["pressure"])
                .method(FillMethod::Linear)
                .order_by(["time_hour"])
                .group_by(["origin"]),
        )
        .step(Derive::new("temp_c", "celsius(temp)"))
        .check(Rule::new().column("temp_c").range("[-30, 45]"))
        .message("ready for analysis")
        .run(&session)
        .await?;

    let table = Table::open(&session, &path).await?;
    for commit in table.history(None).await? {
        println!("v{}: {}", commit.version, commit.summary);
    }
    let first = table.as_of(AsOf::Version(0)).await?;
    let gaps = first
        .rows(&Selection::new().r#where("pressure IS NULL"))?
        .collect()
        .await?;
    println!("{first} has {} hours without a pressure", gaps.num_rows());
    println!(
        "restored as version {:?}",
        first.restore(&Restore::new()).await?.version
    );
    Ok(())
}
