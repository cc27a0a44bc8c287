//! Numbers and names as people read them.

/// A user's text with its control characters escaped, so that it cannot act on a terminal, nor turn round
/// the figures beside it.
pub fn printable(text: &str) -> String {
    let acts = |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars().map(|c| if acts(c) { c.escape_default().to_string() } else { c.to_string() }).collect()
}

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

/// The same, with a plus sign for a rise.
pub fn signed(value: f64, decimals: usize) -> String {
    let text = fixed(value, decimals);
    if value > 0.0 && text != fixed(0.0, decimals) { format!("+{text}") } else { text }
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

/// A figure up to the first digit that its error touches, and with six digits at most.
pub fn rounded(value: f64, error: Option<f64>) -> String {
    let by_size = if value == 0.0 { 0 } else { value.abs().log10().floor() as i32 - 5 };
    let by_error = error.filter(|&error| error > 0.0).map_or(i32::MIN, |error| error.log10().floor() as i32);
    let power = by_size.min(0).max(by_error).clamp(-15, 300);
    fixed((value / 10f64.powi(power)).round() * 10f64.powi(power), (-power).max(0) as usize)
}

/// A fraction in percent, up to the first digit that its error touches, and with two decimals at most.
pub fn rounded_percent(value: f64, error: Option<f64>) -> String {
    rounded(100.0 * value, Some(error.map_or(0.01, |error| (100.0 * error).max(0.01)))) + "%"
}

/// A mark on an axis that spans so much, as short as it can be: 250k, 1.5m or 0.25.
pub fn tick(value: f64, span: f64) -> String {
    if value != 0.0 && !(1e-3..3e15).contains(&span) {
        // Marks are round numbers, up to the rounding of their sum.
        return format!("{:e}", format!("{value:.5e}").parse().unwrap_or(value));
    }
    let units = [(1e12, "tn"), (1e9, "bn"), (1e6, "m"), (1e3, "k")];
    let (size, suffix) = units.into_iter().find(|unit| span >= 3.0 * unit.0).unwrap_or((1.0, ""));
    let digits = fixed(value / size, decimals_for(span / size, 3));
    match if digits.contains('.') { digits.trim_end_matches('0').trim_end_matches('.') } else { &digits } {
        "0" => "0".to_owned(),
        digits => format!("{digits}{suffix}"),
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
        assert_eq!(
            [tick(2.5e5, 1e6), tick(1.5e6, 4e6), tick(0.25, 1.0), tick(0.0, 4e6)],
            ["250k", "1.5m", "0.25", "0"]
        );
        assert_eq!([tick(3.0000000000000004e-9, 4e-9), tick(2.5e17, 4e17)], ["3e-9", "2.5e17"]);
        assert_eq!(
            [
                rounded(331_350_412.7, Some(170_000.0)),
                rounded(0.35625, Some(0.004)),
                rounded(1_234_567.8, None),
                rounded_percent(0.12345, Some(0.02))
            ],
            ["331,400,000", "0.356", "1,234,568", "12%"]
        );
        assert_eq!([0.9, 0.999, 0.9997].map(percent), ["90%", "99.9%", "99.97%"]);
    }
}
