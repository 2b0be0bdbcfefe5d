//! Puts a request to a policy, with the same calls that the gateway makes.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use files::{Name, Network};
use policy::{
    Client, Coarse, Denial, Denied, Mac, Objection, Origin, Pending, Policy, State, Verdict, WriteRates,
};
use protocols::{Account, Embedded, Level, LevelChoice, Protocol, UnitId, Variant};
use server_gw::Device;

/// A request, who sends it, and where to.
pub(super) struct Question<'a> {
    pub(super) policy: &'a Policy,
    pub(super) client: &'a Client,
    pub(super) origin: Origin,
    pub(super) device: &'a Name,
    /// The device's settings, if they are known.
    pub(super) settings: Option<&'a Device>,
    pub(super) unit: UnitId,
    pub(super) account: &'a Account,
    pub(super) protocol: Protocol,
    /// The request's bytes. They are empty where they are not known.
    pub(super) pdu: &'a [u8],
    /// What the plant is taken to hold.
    pub(super) state: &'a State,
}

/// What the gateway would do with a request.
#[derive(PartialEq)]
pub(super) enum Ruling {
    Allowed,
    /// Only monitor mode lets it through.
    Waived(Objection),
    Denied(Objection),
    /// It depends on the present values of these points.
    Depends(Vec<String>),
}

impl Ruling {
    pub(super) fn objection(&self) -> Option<&Objection> {
        match self {
            Self::Allowed | Self::Depends(_) => None,
            Self::Waived(denial) | Self::Denied(denial) => Some(denial),
        }
    }
}

/// Returns where a client's link comes from. What is not given is taken to be as the policy wants it.
pub(super) fn origin_for(client: &Client, address: Option<IpAddr>, mac: Option<Mac>) -> Origin {
    let allowed = client.from.iter().flatten().next().map(Network::first);
    Origin {
        address: address.or(allowed).unwrap_or(Ipv4Addr::UNSPECIFIED.into()),
        mac: mac.or(client.macs.iter().flatten().next().copied()),
    }
}

impl Question<'_> {
    fn embedded(&self) -> Vec<Embedded> {
        if self.pdu.is_empty() || self.protocol.is_text() {
            return Vec::new();
        }
        match self.settings {
            Some(settings) => settings.embedded(self.unit, self.pdu, self.account.is_pure_read()),
            None => self.protocol.dialect().embedded(&Variant::STRICT, self.unit, self.pdu),
        }
    }

    fn coarse(&self, level: Level) -> Result<Coarse<'_>, Denial> {
        let acting = self.policy.identify(&self.client.name, level, self.origin)?;
        acting.coarse(self.device, self.unit)
    }

    /// Judges the request as a route with this `level` would have it judged. Returns the Level of the role that
    /// decides too. `meter` counts the request towards that role's cap.
    pub(super) fn ask(
        &self,
        choice: LevelChoice,
        mut meter: Option<(&mut WriteRates, Duration)>,
    ) -> (Level, Ruling) {
        let Self { policy, client, .. } = self;
        let levels = policy.levels_for(&client.name, choice, choice.stated(client.roles.keys().copied()));
        let known_as = |unit| self.settings.map_or(Some(unit), |settings| settings.policy_unit(unit));
        let embedded = self.embedded();
        let fine = |coarse: Coarse<'_>| {
            let meter = meter.as_mut().map(|(rates, now)| (&mut **rates, *now));
            let coarse = match self.settings {
                Some(settings) => coarse.on_variant(settings.variant()),
                None => coarse,
            };
            coarse.judge(self.account, &embedded, known_as, self.state, meter)
        };
        match policy
            .admit(&client.name, &levels, self.origin, self.device, self.unit)
            .and_then(|roles| roles.fine(fine))
        {
            Ok(Verdict::Granted(granted)) => {
                (granted.level(), granted.waived_objection().cloned().map_or(Ruling::Allowed, Ruling::Waived))
            }
            Ok(Verdict::Pending(pending)) => (pending.level, Ruling::Depends(self.names_of(&pending))),
            Err(Denied { level, objection }) => (level, Ruling::Denied(objection)),
        }
    }

    /// Names what a command needs: by its points, or else by its address.
    fn names_of(&self, pending: &Pending) -> Vec<String> {
        let mut names = Vec::new();
        for need in &pending.needs {
            let points = self
                .policy
                .maps()
                .of(&need.device)
                .into_iter()
                .flat_map(|map| map.touched(need.unit, need.region));
            let named: Vec<String> = points.map(|point| point.name().to_owned()).collect();
            names.extend(if named.is_empty() { vec![need.region.to_string()] } else { named });
        }
        names
    }

    pub(super) fn roles_that_allow(&self) -> impl Iterator<Item = (&Level, &Name)> {
        let allows = |level: Level| self.ask(LevelChoice::Fixed(level), None).1 == Ruling::Allowed;
        self.client.roles.iter().filter(move |(level, _)| allows(**level))
    }

    /// Returns the lines of the policy that decide the request, each with what stands there.
    pub(super) fn lines(&self, level: Level, objection: Option<&Objection>) -> Vec<(usize, &'static str)> {
        let Ok(acting) = self.policy.identify(&self.client.name, level, self.origin) else {
            return vec![(self.client.line, "the client")];
        };
        let rules = self.coarse(level).map(|coarse| coarse.rule_lines(self.account)).unwrap_or_default();
        let Some(objection) = objection else {
            return rules.into_iter().map(|line| (line, "the rule that allows it")).collect();
        };
        if let Some(limit) = objection.line() {
            return vec![(limit, "the limit")];
        }
        let mut lines = vec![(acting.role().line, "the role")];
        lines.extend(rules.into_iter().map(|line| (line, "a rule that covers only part of it")));
        lines
    }
}
