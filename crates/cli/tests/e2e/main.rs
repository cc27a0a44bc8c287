//! The real binary, on real files and sockets.

mod aggregate;
mod books;
mod capital;
mod cluster;
mod command;
mod counts;
mod drc;
mod extracts;
mod harness;
mod interface;
mod jetstream;
mod jobs;
mod live_books;
mod memory;
mod models;
mod nats;
mod night;
mod pairings;
mod pre_trade;
mod security;
mod server;
mod settings;
mod simulation;
mod stores;
mod tables;
mod terminal;
