//! Measures how long a large map takes to load, and a write's check against it.

use std::error::Error;
use std::hint::black_box;
use std::path::Path;
use std::time::{Duration, Instant};

use files::Source;
use modbus_s_policy::{Policy, State};
use protocols::{Account, Protocol, UnitId, Variant};

const POLICY: &str =
    "points.plc = \"plc.csv\"\n[role.r]\nlevel = 1\nallow = [{ functions = \"write\", points = \"plc/*\" }]";
const UNITS: u32 = 10;
const ROUNDS: usize = 5;
const CHECKS: usize = 100_000;

/// Returns a map of bounded floats, spread over the units.
fn map(points: u32) -> String {
    let row = |number: u32| {
        format!("p{number},holding:{},f32,low-first,0.1,0.5,4,{}\n", number / UNITS * 2, number % UNITS + 1)
    };
    "name,address,type,word_order,scale,min,max,unit_id\n".to_owned()
        + &(0..points).map(row).collect::<String>()
}

fn writes(points: u32) -> Result<Vec<Account>, Box<dyn Error>> {
    let mut accounts = Vec::new();
    for number in 0..1000 {
        let [high, low] = ((number * 7919 % (points / UNITS) * 2) as u16).to_be_bytes();
        let pdu = [16, high, low, 0, 2, 4, 0, 0, 0x41, 0xa0];
        accounts.push(Protocol::Modbus.dialect().parse(&Variant::STRICT, UnitId(1), &pdu)?);
    }
    Ok(accounts)
}

fn main() -> Result<(), Box<dyn Error>> {
    let device = "plc".parse()?;
    let role = "r".parse()?;
    let state = State::default();
    println!("| Points | Loading, ms | One write's check, µs |\n|--:|--:|--:|");
    for points in [2_000, 20_000, 200_000] {
        let text = map(points);
        let accounts = writes(points)?;
        let mut loading = Duration::MAX;
        let mut checking = Duration::MAX;
        for _ in 0..ROUNDS {
            let start = Instant::now();
            let policy = Policy::parse_with(&Source::new(Path::new("p"), POLICY), |_, path| {
                Source::table(path, text.as_bytes())
            })?;
            black_box(policy.warnings());
            loading = loading.min(start.elapsed());
            let start = Instant::now();
            for account in accounts.iter().cycle().take(CHECKS) {
                black_box(policy.assume(&role)?.coarse(&device, UnitId(1))?.judge(
                    account,
                    &[],
                    Some,
                    &state,
                    None,
                )?);
            }
            checking = checking.min(start.elapsed());
        }
        println!(
            "| {points} | {:.1} | {:.2} |",
            loading.as_secs_f64() * 1e3,
            checking.as_secs_f64() * 1e6 / CHECKS as f64
        );
    }
    Ok(())
}
