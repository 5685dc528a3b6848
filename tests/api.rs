//! The library, as a program uses it.

use std::sync::{Arc, Once};

use limno::arrow::array::ArrayRef;
use limno::arrow::datatypes::DataType;
use limno::step::{Dedupe, Update};
use limno::{ErrorKind, Job, Rule, Session, Table};

use crate::folder::{Folder, longs};

#[tokio::test(flavor = "multi_thread")]
async fn an_error_has_a_kind_a_place_and_a_hint() {
    let (folder, session) = (Folder::new(), Session::new().unwrap());
    folder.write("a.csv", "id\n1\n1\n");
    let load = || Job::new(folder.text("t")).from(folder.text("a.csv"));

    let error = load()
        .step(Dedupe::new().keys(["idd"]))
        .run(&session)
        .await
        .unwrap_err();
    assert_eq!(
        (error.kind(), error.hint()),
        (ErrorKind::UnknownColumn, Some("did you mean `id`?"))
    );
    assert!(error.to_string().starts_with("step dedupe"), "{error}");
    let error = load()
        .check(Rule::new().unique(["id"]))
        .run(&session)
        .await
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Check);
    assert_eq!(
        Table::open(&session, &folder.text("t")).await.unwrap_err().kind(),
        ErrorKind::NotFound
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_step_that_races_with_an_append_is_computed_again_with_the_new_rows() {
    let (folder, appended) = (Arc::new(Folder::new()), Once::new());
    folder.ok("printf 'v\\n1\\n' | limno ingest - t");
    let other = folder.clone();
    // The append lands after the step has read the table, and before it commits.
    let meddle = move |arrays: &[ArrayRef]| {
        appended.call_once(|| drop(other.ok("printf 'v\\n2\\n' | limno ingest - t")));
        Ok(arrays[0].clone())
    };
    let session = Session::builder().function("meddle", vec![DataType::Int64], DataType::Int64, meddle);
    let session = session.build().unwrap();

    let outcome = Job::new(folder.text("t"))
        .step(Update::new([("v", "meddle(v) * 10")]))
        .run(&session)
        .await
        .unwrap();
    assert_eq!(
        (outcome.version, outcome.commits[0].steps[0].rows_changed),
        (Some(2), Some(2))
    );
    assert_eq!(
        longs(&Table::open(&session, &folder.text("t")).await.unwrap())
            .await
            .unwrap(),
        [10, 20]
    );
}
