//! The reader as the server offers it.

use crate::harness::{Folder, Server};
use lossfold_api::v1::read_tables_request::Part;
use lossfold_api::v1::table_service_client::TableServiceClient;
use lossfold_api::v1::{ReadTablesRequest, ReadTablesResponse, ReadingOptions, Table, TableKind};
use std::io::Write;
use tonic::{Code, Status};

async fn read(server: &Server, parts: Vec<Part>) -> Result<Vec<ReadTablesResponse>, Status> {
    let requests = parts.into_iter().map(|part| ReadTablesRequest { part: Some(part) });
    let mut client = TableServiceClient::new(server.channel().await);
    let mut responses = client.read_tables(tokio_stream::iter(requests)).await?.into_inner();
    let mut all = Vec::new();
    while let Some(response) = responses.message().await? {
        all.push(response);
    }
    Ok(all)
}

fn book(content: &[u8]) -> Vec<Part> {
    let table = Table { kind: TableKind::Book.into(), name: "book.csv".to_owned(), ..Table::default() };
    let content = content.chunks(1 << 20).map(|chunk| Part::Content(chunk.to_vec()));
    std::iter::once(Part::Table(table)).chain(content).collect()
}

#[tokio::test]
async fn a_table_that_is_longer_than_a_message_comes_back_whole_with_its_warnings() {
    let server = Server::start(&Folder::with(&[]), "");
    let rows = (0..300_000).map(|row| format!("{row},1%,{}\n", ["EUR", "JPY"][row % 2]));
    let text = format!("Loss,PD,Ccy\n{}", String::from_iter(rows));
    let parts = read(&server, book(text.as_bytes())).await.unwrap();
    let losses = parts.iter().flat_map(|part| &part.book).flat_map(|book| &book.loss);
    assert!(parts.len() > 2 && losses.copied().eq((0..300_000).map(f64::from)));
    assert!(parts.last().unwrap().warnings[0].contains("Ccy"));

    let strict = Part::Options(ReadingOptions { strict: true, ..ReadingOptions::default() });
    let parts = [vec![strict], book(b"loss,pd,Ccy\n1,0.1,EUR\n2,0.1,JPY\n")].concat();
    let refusal = read(&server, parts).await.unwrap_err();
    assert!(refusal.code() == Code::InvalidArgument && refusal.message().contains("Ccy"), "{refusal}");
}

#[tokio::test]
async fn messages_out_of_their_order_are_refused() {
    let server = Server::start(&Folder::with(&[]), "");
    let refusal = read(&server, vec![Part::Content(b"loss,pd\n".to_vec())]).await.unwrap_err();
    assert!(
        refusal.code() == Code::InvalidArgument && refusal.message().contains("options first"),
        "{refusal}"
    );
}

#[tokio::test]
async fn a_small_file_that_unpacks_beyond_the_memory_limit_is_refused() {
    let server = Server::start(&Folder::with(&[]), "--memory-limit 64MiB");
    let packed = |text: &str| {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(text.as_bytes()).unwrap();
        encoder.finish().unwrap()
    };
    let rows = packed(&"1,0.1\n".repeat(200_000));
    let file = |members: usize| book(&[packed("loss,pd\n"), rows.repeat(members)].concat());
    // The text of the second fits, and its cells do not.
    for members in [200, 20] {
        assert_eq!(read(&server, file(members)).await.unwrap_err().code(), Code::ResourceExhausted);
    }
    assert!(read(&server, book(&packed("loss,pd\n1,0.1\n"))).await.is_ok());
}
