//! After the paper's table: a setpoint that is refused by its name.

use std::time::{Duration, Instant};

use protocols::UnitId;

use super::Plant;
use crate::lab::{Hmi, Lab};
use crate::sim::Plc;

/// The PLC's map, and the lines of the policy that name it.
pub(super) const MAP: &str =
    "name,address,type,word_order,eng_unit,min,max\ndose,40201,f32,high-first,mg/L,0.5,4\n";
pub(super) const POINTS: &str = "\n[points]\nplc = \"plc.csv\"\n";

const TIME_FOR_ALERT: Duration = Duration::from_secs(5);

/// Has root write a dose within its bounds, and one beyond. Returns whether only the first reached the PLC.
pub(super) fn play(lab: &Lab, plant: &Plant, plc: &Plc) -> crate::Verdict {
    say!("\nThe PLC's map bounds the chlorine dose for every role, root too:\n");
    let mut hmi = Hmi::connect(plant.root, None)?;
    let mut is_right = true;
    for (dose, is_allowed) in [(2.5f32, true), (400.0, false)] {
        let before = plc.requests_received();
        let reply = hmi.ask(UnitId(1), &[[16, 0, 200, 0, 2, 4].as_slice(), &dose.to_be_bytes()].concat())?;
        let has_arrived = plc.requests_received() > before;
        let is_confirmed = reply.first() == Some(&16);
        let alert = if is_confirmed { None } else { await_alert(lab) };
        let received = if has_arrived { "the PLC received it" } else { "the PLC received nothing" };
        say!("  root writes {dose} mg/L: {received}");
        if let Some(alert) = &alert {
            say!("  alert: {alert}");
        }
        is_right &= has_arrived == is_allowed && is_confirmed == is_allowed && alert.is_some() != is_allowed;
    }
    if !is_right {
        say!("The setpoint came out WRONG.");
    }
    Ok(is_right)
}

fn await_alert(lab: &Lab) -> Option<String> {
    let limit = Instant::now() + TIME_FOR_ALERT;
    while Instant::now() < limit {
        if let Some(event) = lab.events("server").into_iter().find(|event| event.reason.contains("plc/dose"))
        {
            return Some(event.reason);
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    None
}
