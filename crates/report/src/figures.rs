//! Numbers as people read them.

/// A number with thousands separators and this many decimals.
pub fn fixed(value: f64, decimals: usize) -> String {
    let digits = format!("{:.decimals$}", value.abs());
    let whole = digits.find('.').unwrap_or(digits.len());
    let negative = value < 0.0 && digits.contains(|digit| ('1'..='9').contains(&digit));
    let mut text = String::from(if negative { "-" } else { "" });
    for (at, digit) in digits.char_indices() {
        if at > 0 && at < whole && (whole - at) % 3 == 0 {
            text.push(',');
        }
        text.push(digit);
    }
    text
}

/// The decimals that give a number of this size so many significant digits.
pub fn decimals_for(size: f64, significant: i32) -> usize {
    if size == 0.0 { 0 } else { (significant - 1 - size.abs().log10().floor() as i32).clamp(0, 15) as usize }
}

/// An amount to six significant digits, or to a whole number if it has more.
pub fn amount(value: f64) -> String {
    fixed(value, decimals_for(value, 6))
}

/// An error to two significant digits, rounded up.
pub fn error(value: Option<f64>) -> String {
    match value {
        None => "unknown".to_owned(),
        Some(0.0) => "0".to_owned(),
        Some(value) => {
            let digit = 10f64.powf(value.log10().floor() - 1.0);
            let value = (value / digit - 1e-9).ceil() * digit;
            if value < 1e-3 { format!("{value:.1e}") } else { fixed(value, decimals_for(value, 2)) }
        }
    }
}

/// A confidence as a percentage with no trailing zeros.
pub fn percent(confidence: f64) -> String {
    format!("{}%", format!("{:.10}", 100.0 * confidence).trim_end_matches('0').trim_end_matches('.'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_read_well() {
        assert_eq!(
            [fixed(-1234567.891, 2), fixed(-0.001, 2), fixed(999.9, 0)],
            ["-1,234,567.89", "0.00", "1,000"]
        );
        assert_eq!([amount(331350.4), amount(0.35625), amount(0.0)], ["331,350", "0.356250", "0"]);
        assert_eq!(
            [0.0, 12.01, 0.25, 1234.0, 3.21e-7].map(|value| error(Some(value))),
            ["0", "13", "0.25", "1,300", "3.3e-7"]
        );
        assert_eq!([0.9, 0.999, 0.9997].map(percent), ["90%", "99.9%", "99.97%"]);
    }
}
