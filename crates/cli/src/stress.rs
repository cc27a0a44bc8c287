//! A stress as it is written on the command line.

use lossfold_api::v1::DrcStress;

/// Such as "pd-scale=2,sector=Energy". A key that is not a size names the column to aim by.
pub fn parse(text: &str) -> Result<DrcStress, String> {
    let mut stress = DrcStress::default();
    let mut rest = text;
    while !rest.is_empty() {
        let (part, later) = rest.split_once(',').unwrap_or((rest, ""));
        let (key, value) =
            part.split_once('=').map_or((part.trim(), ""), |(key, value)| (key.trim(), value.trim()));
        let number = || value.parse().map(Some).map_err(|_| format!("{key} needs a number, as in {key}=0.1"));
        match key {
            "pd-scale" => stress.pd_scale = number()?,
            "pd-shift" => stress.pd_shift = number()?,
            "correlation-shift" => stress.correlation_shift = number()?,
            "recovery-shift" => stress.recovery_shift = number()?,
            "dof" => stress.dof = number()?,
            "theta" => stress.theta = number()?,
            "copula" => value.clone_into(&mut stress.copula),
            "name" => value.clone_into(&mut stress.id),
            "constant-positions" if value.is_empty() => stress.constant_positions = true,
            // The group comes last, so that its name may hold commas.
            _ => {
                let remedy = "give pd-scale, pd-shift, correlation-shift, recovery-shift, copula, dof, theta, name or constant-positions, and last any COLUMN=VALUE to aim at";
                let (label, value) = rest
                    .split_once('=')
                    .filter(|_| part.contains('=') && !later.contains('='))
                    .ok_or(remedy)?;
                (stress.label, stress.value) = (label.trim().to_owned(), value.trim().to_owned());
                break;
            }
        }
        rest = later;
    }
    Ok(stress)
}
