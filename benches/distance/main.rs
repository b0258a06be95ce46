//! Waypost beside nginx, across three regions. docs/testing.md has the method.

#[path = "../../tests/distance/lab/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
mod lab;
mod rows;
#[path = "../../tests/waypost/support/mod.rs"]
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
mod support;
mod world;

use std::path::PathBuf;

use clap::{Parser, ValueEnum};

use world::World;

#[derive(Parser)]
#[command(bin_name = "cargo bench --bench distance --")]
struct Options {
    /// What to measure [default: all]
    rows: Vec<Row>,
    /// The build to measure
    #[arg(long, default_value = env!("CARGO_BIN_EXE_waypost"), hide_default_value = true)]
    waypost: PathBuf,
    /// `cargo bench` passes this, and `cargo test` does not.
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(ValueEnum, Clone, Copy)]
enum Row {
    ColdMiss,
    Shield,
    FarHolder,
    NearHolder,
    Downloads,
    CutHolder,
}

impl Row {
    async fn run(self, world: &mut World) -> Vec<rows::Line> {
        match self {
            Self::ColdMiss => rows::cold_miss(world).await,
            Self::Shield => rows::shield(world).await,
            Self::FarHolder => rows::far_holder(world).await,
            Self::NearHolder => rows::near_holder(world).await,
            Self::Downloads => rows::downloads(world).await,
            Self::CutHolder => rows::cut_holder(world).await,
        }
    }
}

#[tokio::main]
async fn main() {
    let mut options = Options::parse();
    if !options.bench {
        eprintln!("run this with `cargo bench --bench distance`, as root");
        return;
    }
    if options.rows.is_empty() {
        options.rows.extend(Row::value_variants());
    }
    println!("{}\n", World::description());
    println!("| Across regions | Waypost | nginx | Notes |\n|---|---:|---:|---|");
    for row in options.rows {
        // A fleet of its own, so that no row inherits connections or measurements.
        for line in row.run(&mut World::start(&options.waypost).await).await {
            println!("{line}");
        }
    }
}
