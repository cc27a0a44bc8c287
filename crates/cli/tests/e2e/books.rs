//! Stored books, the cache and what-ifs.

use crate::harness::{Folder, Server};
use crate::nats::on_both_stores;
use crate::server::{call, endless, kinds, result, small};
use lossfold_api::v1::book_service_client::BookServiceClient;
use lossfold_api::v1::risk_query::Source;
use lossfold_api::v1::upload_book_request::Part;
use lossfold_api::v1::{Book, DeleteBookRequest, ListBooksRequest, RiskQuery, StoredBook, UploadBookRequest};
use serde_json::Value;
use tokio_stream::StreamExt;
use tonic::{Code, Status};

on_both_stores!(
    a_stored_book_outlives_the_server_and_answers_as_its_file_does,
    an_id_depends_on_the_content_alone_and_a_broken_upload_stores_nothing,
    the_storage_limit_is_named_and_a_deletion_makes_room
);

fn rows(losses: &[f64]) -> Part {
    Part::Rows(Book { loss: losses.to_vec(), pd: vec![0.1; losses.len()], ..Book::default() })
}

async fn upload(server: &Server, parts: Vec<Part>) -> Result<StoredBook, Status> {
    let requests = tokio_stream::iter(parts).map(|part| UploadBookRequest { part: Some(part) });
    Ok(BookServiceClient::new(server.channel().await).upload_book(requests).await?.into_inner().book.unwrap())
}

pub fn id(line: &str, kind: &str) -> String {
    serde_json::from_str::<Value>(line).unwrap()[kind].as_str().unwrap().to_owned()
}

async fn a_stored_book_outlives_the_server_and_answers_as_its_file_does(store: &str) {
    let folder = Folder::with(&[]);
    folder.write("book.csv", folder.out("sample --names 20000"));
    let first = Server::start(&folder, store);
    let book = id(&folder.out(&format!("books upload book.csv --server {}", first.address)), "book");
    drop(first);
    let server = Server::start(&folder, store);
    let at = format!("--server {}", server.address);
    let mut stored = folder.json(&format!("risk --book-id {book} --group-by desk {at}"));
    let mut local = folder.json("risk book.csv --group-by desk");
    assert_eq!(stored["audit"].take()["bookId"], book);
    local["audit"].take();
    assert_eq!(stored, local);

    folder.write("back.csv", folder.out(&format!("books download {book} {at}")));
    assert_eq!(id(&folder.out(&format!("books upload back.csv {at}")), "book"), book);
    assert!(folder.out(&format!("books list {at}")).contains("20,000"));
    folder.out(&format!("books delete {book} {at}"));
    folder.refuses(&format!("risk --book-id {book} --group-by desk {at}"), &["no book", &book]);
}

async fn an_id_depends_on_the_content_alone_and_a_broken_upload_stores_nothing(store: &str) {
    let server = Server::start(&Folder::with(&[]), store);
    let other_columns = Part::Rows(Book { loss: vec![2.0], rating: vec!["A".to_owned()], ..Book::default() });
    let ragged = Part::Rows(Book { loss: vec![1.0, 2.0], pd: vec![0.1], ..Book::default() });
    let broken = [
        (vec![rows(&[1.0])], "broke off"),
        (vec![rows(&[1.0]), Part::RowCount(2)], "2 rows were stated"),
        (vec![rows(&[1.0]), Part::RowCount(1), rows(&[1.0])], "follows row_count"),
        (vec![rows(&[1.0]), other_columns, Part::RowCount(2)], "after row 1"),
        (vec![ragged, Part::RowCount(2)], "unequal length"),
        (vec![rows(&[1.0]), rows(&[f64::NAN]), Part::RowCount(2)], "row 2, column loss"),
        (vec![Part::RowCount(0)], "empty"),
    ];
    for (parts, words) in broken {
        let status = upload(&server, parts).await.unwrap_err();
        assert!(status.code() == Code::InvalidArgument && status.message().contains(words), "{status}");
    }
    let whole = upload(&server, vec![rows(&[1.0, 2.0, 3.0]), Part::RowCount(3)]).await.unwrap();
    assert_eq!(
        upload(&server, vec![rows(&[1.0]), rows(&[2.0, 3.0]), Part::RowCount(3)]).await.unwrap(),
        whole
    );

    let mut ids = vec![whole.id];
    for loss in 0..4 {
        ids.push(upload(&server, vec![rows(&[loss.into()]), Part::RowCount(1)]).await.unwrap().id);
    }
    ids.sort();
    let (mut client, mut pages, mut page_token) =
        (BookServiceClient::new(server.channel().await), Vec::new(), String::new());
    while pages.is_empty() || !page_token.is_empty() {
        let page =
            client.list_books(ListBooksRequest { page_size: 2, page_token }).await.unwrap().into_inner();
        pages.push(page.books.into_iter().map(|book| book.id).collect::<Vec<_>>());
        page_token = page.next_page_token;
    }
    assert_eq!(pages, ids.chunks(2).collect::<Vec<_>>());
    let bad_page = ListBooksRequest { page_size: 2, page_token: "next".to_owned() };
    assert_eq!(client.list_books(bad_page).await.unwrap_err().code(), Code::InvalidArgument);
}

async fn the_storage_limit_is_named_and_a_deletion_makes_room(store: &str) {
    let server = Server::start(&Folder::with(&[]), &format!("{store} --storage-limit 30KiB"));
    let book = |loss: f64| vec![rows(&[loss; 1000]), Part::RowCount(1000)];
    let id = upload(&server, book(1.0)).await.unwrap().id;
    let status = upload(&server, book(2.0)).await.unwrap_err();
    assert!(
        status.code() == Code::ResourceExhausted && status.message().contains("storage-limit of 30.0 KiB"),
        "{status}"
    );
    let on_stored = RiskQuery { source: Some(Source::BookId(id.clone())), ..small() };
    result(&server, on_stored.clone()).await.unwrap();
    BookServiceClient::new(server.channel().await).delete_book(DeleteBookRequest { id }).await.unwrap();
    assert_eq!(result(&server, on_stored).await.unwrap_err().code(), Code::NotFound);
    upload(&server, book(2.0)).await.unwrap();
}

#[tokio::test]
async fn the_cache_answers_only_the_very_same_request() {
    let server = Server::start(&Folder::with(&[]), "");
    let (first, second) = (result(&server, small()).await.unwrap(), result(&server, small()).await.unwrap());
    assert!(!first.cached && second == lossfold_api::v1::RiskResult { cached: true, ..first });
    let mut other_model = small();
    other_model.model.as_mut().unwrap().rho = Some(0.3);
    let others =
        [other_model, RiskQuery { confidences: vec![0.9], ..small() }, RiskQuery { seed: 1, ..small() }];
    for query in others {
        let other = result(&server, query).await.unwrap();
        assert!(
            !other.cached && other.audit.unwrap().input_hash != second.audit.as_ref().unwrap().input_hash
        );
    }
    assert_eq!(server.metric(&["lossfold_cache_lookups_total", "\"book\"", "hit"]), 2.0);

    let hurried = RiskQuery { time_limit_seconds: Some(0.01), ..endless() };
    for _ in 0..2 {
        let answer = result(&server, hurried.clone()).await.unwrap();
        assert!(!answer.cached && !answer.converged && answer.audit.unwrap().cut_short);
    }
    assert_eq!(server.metric(&["lossfold_unconverged_results_total"]), 2.0);
}

#[tokio::test]
async fn the_cache_stays_within_its_limit() {
    let server = Server::start(&Folder::with(&[]), "--cache-limit 16KiB");
    for seed in 0..30 {
        result(&server, RiskQuery { seed, ..small() }).await.unwrap();
    }
    assert!((1.0..=16384.0).contains(&server.metric(&["lossfold_cache_bytes"])));
    assert!(result(&server, RiskQuery { seed: 29, ..small() }).await.unwrap().cached);
    assert!(!result(&server, small()).await.unwrap().cached);
}

#[tokio::test]
async fn identical_requests_share_one_computation_until_the_last_leaves() {
    let server = Server::start(&Folder::with(&[]), "");
    let query = RiskQuery { pass_limit: Some(1000), ..endless() };
    let (first, second) = (call(&server, query.clone()).await.unwrap(), call(&server, query).await.unwrap());
    assert_eq!(server.metric(&["lossfold_cache_lookups_total", "shared"]), 1.0);
    drop(first);
    server.reaches(&["lossfold_requests_total", "Cancelled"], 1.0).await;
    kinds(call(&server, small()).await.unwrap()).await.unwrap();
    server.reaches(&["lossfold_compute_duration_seconds_count"], 1.0).await;
    server.reaches(&["lossfold_running_requests"], 1.0).await;
    drop(second);
    server.reaches(&["lossfold_compute_duration_seconds_count"], 2.0).await;
}

#[test]
fn a_what_if_equals_the_changed_book_here_and_on_a_server() {
    let folder = Folder::with(&[]);
    let book = folder.out("sample --names 5000 --factor-count 1");
    let lines: Vec<&str> = book.lines().collect();
    let (new, replacing) = ("T1,rates,BB,900,0.02,0.5", "N2,rates,B,50,0.05,0.3");
    folder.write("book.csv", &book);
    folder.write("trades.csv", format!("{},remove\n{new},\n{replacing},false\nN1,,,,,,TRUE\n", lines[0]));
    folder.write("changed.csv", [&[lines[0], replacing], &lines[3..], &[new]].concat().join("\n"));
    let (before, after) = (folder.json("risk book.csv"), folder.json("risk changed.csv"));
    let local = folder.json("risk book.csv --what-if trades.csv");
    assert_eq!(local["plan"]["fromTransforms"], true);
    for (index, figure) in
        [0, 1].into_iter().flat_map(|index| [(index, "valueAtRisk"), (index, "expectedShortfall")])
    {
        let of =
            |result: &Value, end: &str| result["measures"][index][format!("{figure}{end}")].as_f64().unwrap();
        let (allowed, change) = (
            of(&local, "Error") + of(&after, "Error"),
            local["measures"][index]["change"][figure].as_f64().unwrap(),
        );
        assert!((of(&local, "") - of(&after, "")).abs() <= allowed);
        assert!((change - (of(&after, "") - of(&before, ""))).abs() <= 2.0 * allowed && change != 0.0);
    }
    assert!(folder.out("risk book.csv --what-if trades.csv").contains("All trades"));
    assert!(
        folder.out("risk book.csv --what-if trades.csv --format csv").contains("value_at_risk_change,0.999")
    );
    let shares = folder.json("risk book.csv --what-if trades.csv --contributions");
    assert_eq!(shares["measures"][0]["contributions"][4999]["id"], "T1");

    let server = Server::start(&folder, "");
    folder.write("candidates.csv", "candidate,loss,pd,beta_economy\n=a,500,0.1,0.4\nb,-500,0.1,0.4\n");
    let priced = folder.json(&format!("risk book.csv --what-if candidates.csv --server {}", server.address));
    let change = |index: usize| {
        priced["candidates"][index]["measures"][0]["change"]["expectedShortfall"].as_f64().unwrap()
    };
    assert!(priced["candidates"][0]["id"] == "=a" && change(0) > 0.0 && change(1) < 0.0);
    assert!(folder.out("risk book.csv --what-if candidates.csv --format csv").contains(",'=a,"));
    assert_eq!(
        folder.json(&format!("risk book.csv --what-if trades.csv --server {}", server.address)),
        local
    );
    assert_eq!(server.metric(&["lossfold_cache_lookups_total", "transforms", "hit"]), 1.0);

    folder.write("bad.csv", "id,loss,pd,beta_economy,remove\nN1,1,0.1,0.1,maybe\n");
    folder.refuses("risk book.csv --what-if bad.csv", &["bad.csv", "row 1", "remove", "maybe"]);
    folder.write("bad.csv", "id,remove\nN1,true\nN0,true\n");
    folder.refuses("risk book.csv --what-if bad.csv", &["bad.csv", "row 2", "N0", "no position"]);
}
