//! Holds a policy against the devices that the gateway has.

use std::collections::BTreeMap;
use std::sync::Arc;

use files::{FileError, Name};
use policy::Policy;
use protocols::{Protocol, Space, UnitId};

use super::Device;

/// Fails if the policy cannot be enforced as it is meant on these devices. Otherwise it returns warnings.
pub fn check_against_devices(
    policy: &Policy,
    devices: &BTreeMap<Name, Arc<Device>>,
) -> Result<Vec<String>, FileError> {
    policy.check_limited_devices(devices.keys())?;
    let hindrance = |name: &Name, unit: Option<UnitId>| match devices.get(name) {
        None => Some(format!("it has no device `{name}`")),
        Some(device) if !device.speaks(Protocol::Modbus) => {
            Some(format!("device {name} is no Modbus device"))
        }
        Some(device) => match unit {
            Some(unit) if !device.has_unit(unit) => {
                Some(format!("unit {unit} is not in the `unit_map` of device {name}"))
            }
            Some(_) | None => None,
        },
    };
    policy.check_conditions(|name| devices.contains_key(name), hindrance)?;
    let mut warnings = Vec::new();
    for (name, map) in policy.maps().iter() {
        let Some(device) = devices.get(name) else { continue };
        let is_foreign = |space: Space| Space::MODBUS.contains(&space) != device.speaks(Protocol::Modbus);
        if let Some(point) = map.points().iter().find(|point| is_foreign(point.region().space)) {
            let cause = format!(
                "{} lies at {}, and device {name} speaks {}",
                point.name(),
                point.address(),
                device.protocol
            );
            return Err(FileError::new(map.source().path(), cause));
        }
        if let Some((point, unit)) = map
            .points()
            .iter()
            .find_map(|point| Some((point, point.unit().filter(|unit| !device.has_unit(*unit))?)))
        {
            let cause = format!(
                "{} has `unit_id` {unit}, which is not on the left in the `unit_map` of device {name}; a map names the unit as HMIs send it",
                point.name()
            );
            return Err(FileError::new(map.source().path(), cause));
        }
        let is_alias = |other: &&Arc<Device>| {
            policy.maps().of(&other.name).is_none()
                && other.protocol.hmi_side() == device.protocol.hmi_side()
                && other.endpoints.iter().any(|endpoint| device.position_of(endpoint).is_some())
        };
        for Device { name: other, .. } in devices.values().filter(is_alias).map(|other| &**other) {
            warnings.push(format!("device {other} has the address of device {name}, and no map, so the bounds of {name} do not hold through it"));
        }
    }
    Ok(warnings)
}
