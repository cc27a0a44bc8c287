//! The functions of the language.

use super::compile::{Compiler, Value};
use super::repeats::Source;
use super::shape::HEAVY;
use super::signature::{Domain, SIGNATURES};
use super::{Id, Joint, Op, Operator};
use crate::error::{Quoted, Shown, did_you_mean};
use crate::language::syntax::{self, Argument, Expression, Kind, Slip};
use crate::law::Law;
use crate::limits;
use crate::line::Line;
use std::collections::HashSet;
use std::sync::Arc;

/// Each with an example of its use.
const FUNCTIONS: [(&str, &str); 12] = [
    ("choice", "choice(calm = 0.9, stressed = 0.1)"),
    ("match", "match(regime, calm = 1, stressed = 2)"),
    ("table", "table(0 = 0.7, 1 = 0.2, 5 = 0.1)"),
    ("mixture", "mixture(0.9, small, 0.1, large)"),
    ("min", "min(size, 100)"),
    ("max", "max(size - 10, 0)"),
    ("compound", "compound(count, size)"),
    ("truncate", "truncate(size, min = 0, max = 100)"),
    ("shared", "shared(inflation)"),
    ("data", "data(losses)"),
    ("credit", "credit(loans)"),
    ("counts", "counts(copula = clayton, theta = 2, fire = 3, theft = 5)"),
];

/// Weights that miss 1 by less than this are rescaled.
pub const ROUNDING: f64 = 1e-6;

pub fn check_weights(weights: &[f64]) -> Result<f64, String> {
    weights.iter().try_for_each(|&weight| Domain::Probability.check("a probability", weight))?;
    match weights.iter().sum::<f64>() {
        sum if (sum - 1.0).abs() <= ROUNDING => Ok(sum),
        sum => Err(format!(
            "the probabilities add up to {}, but they must add up to 1",
            Shown((sum * 1e9).round() / 1e9)
        )),
    }
}

fn label(expression: &Expression) -> Option<&str> {
    if let Kind::Name(name, None) = &expression.kind { Some(name) } else { None }
}

fn key(argument: &Argument) -> &str {
    argument.key.as_deref().unwrap_or_default()
}

impl<'a> Compiler<'a> {
    pub fn call(&mut self, at: usize, name: &str, arguments: &'a [Argument]) -> Result<Value, Slip> {
        let mut keys = HashSet::new();
        if let Some(again) =
            arguments.iter().find(|argument| argument.key.is_some() && !keys.insert(key(argument)))
        {
            return Err((again.value.at, format!("{} is given twice; give it once", Quoted(key(again)))));
        }
        let plain = arguments.iter().take_while(|argument| argument.key.is_none()).count();
        let (plain, keyed) =
            (Vec::from_iter(arguments[..plain].iter().map(|argument| &argument.value)), &arguments[plain..]);
        let all_keys = |holds: &dyn Fn(&str) -> bool| !keyed.is_empty() && keyed.iter().map(key).all(holds);
        let id = match (name, &plain[..]) {
            ("choice", []) if all_keys(&syntax::is_name) => {
                let values: Vec<Id> = (0..keyed.len()).map(|state| self.graph.number(state as f64)).collect();
                let id = self.mixture(at, keyed.iter().map(|state| &state.value).zip(values))?;
                return Ok(Value::States(id, keyed.iter().map(|state| key(state).to_owned()).collect()));
            }
            ("match", [selector]) if all_keys(&syntax::is_name) => return self.select(selector, keyed),
            ("counts", []) if all_keys(&syntax::is_name) => return self.counts(at, keyed),
            ("table", []) if all_keys(&|key| syntax::number(key).is_ok()) => {
                let values: Vec<Id> = keyed
                    .iter()
                    .flat_map(|row| syntax::number(key(row)))
                    .map(|x| self.graph.number(x))
                    .collect();
                self.mixture(at, keyed.iter().map(|row| &row.value).zip(values))?
            }
            ("mixture", [_, _, ..]) if keyed.is_empty() && plain.len() % 2 == 0 => {
                let branches = plain.chunks(2).map(|pair| Ok((pair[0], self.number(pair[1])?)));
                let branches = branches.collect::<Result<Vec<_>, Slip>>()?;
                self.mixture(at, branches.into_iter())?
            }
            ("min" | "max", [first, rest @ ..]) if keyed.is_empty() && !rest.is_empty() => {
                let (operator, first) =
                    (if name == "min" { Operator::Min } else { Operator::Max }, self.number(first)?);
                rest.iter().try_fold(first, |so_far, next| {
                    self.number(next).map(|next| self.graph.binary(operator, so_far, next))
                })?
            }
            ("compound", [count, size]) if keyed.is_empty() => self.compound(count, size)?,
            ("truncate", [of]) if all_keys(&|key| key == "min" || key == "max") => {
                let mut bound = |name: &str, none: f64| match keyed.iter().find(|bound| key(bound) == name) {
                    Some(bound) => self.parameter(&bound.value),
                    None => Ok(self.graph.number(none)),
                };
                let (low, high) = (bound("min", f64::NEG_INFINITY)?, bound("max", f64::INFINITY)?);
                let (scope, drawn) = self.redraw(of, None)?;
                let id = self.graph.push(Op::Truncate(scope), vec![drawn, low, high]);
                if self.graph[id].shape.low > self.graph[id].shape.high {
                    return Err((at, "no value lies between min and max; widen them".to_owned()));
                }
                id
            }
            ("shared", [of]) if keyed.is_empty() => {
                let id = self.parameter(of)?;
                self.graph.shared(id)
            }
            ("data" | "credit", [only]) if keyed.is_empty() && label(only).is_some() => {
                self.listing(name, label(only).unwrap_or_default()).map_err(|problem| (only.at, problem))?
            }
            _ => match FUNCTIONS.iter().find(|function| function.0 == name) {
                Some((_, example)) => {
                    return Err((at, format!("{name} takes other arguments; write it like {example}")));
                }
                None => self.draw(at, name, arguments)?,
            },
        };
        Ok(Value::Number(id))
    }

    fn draw(&mut self, at: usize, name: &str, arguments: &'a [Argument]) -> Result<Id, Slip> {
        let named = || SIGNATURES.iter().filter(|signature| signature.name == name);
        let given = |parameter: &str| arguments.iter().find(|argument| key(argument) == parameter);
        let Some(signature) = named().find(|signature| {
            signature.parameters.len() == arguments.len()
                && signature.parameters.iter().all(|parameter| given(parameter.0).is_some())
        }) else {
            let forms = named().map(|form| {
                Vec::from_iter(form.parameters.iter().map(|parameter| format!("{} = ...", parameter.0)))
                    .join(", ")
            });
            let forms: Vec<String> = forms.map(|form| format!("{name}({form})")).collect();
            if !forms.is_empty() {
                return Err((at, format!("{name} takes named parameters; write {}", forms.join(" or "))));
            }
            let mut known: Vec<&str> =
                SIGNATURES.iter().map(|form| form.name).chain(FUNCTIONS.map(|function| function.0)).collect();
            known.dedup();
            let hint = did_you_mean(name, known.iter().copied())
                .unwrap_or(format!("choose from {}", known.join(", ")));
            return Err((at, format!("there is no function {}; {hint}", Quoted(name))));
        };
        let mut operands = Vec::new();
        for (&(parameter, domain), argument) in
            signature.parameters.iter().filter_map(|parameter| Some((parameter, given(parameter.0)?)))
        {
            let (id, at) = (self.parameter(&argument.value)?, argument.value.at);
            self.graph
                .constant(id)
                .map_or(Ok(()), |value| domain.check(parameter, value))
                .map_err(|problem| (at, problem))?;
            if domain == Domain::Whole && !self.graph[id].shape.whole {
                return Err((at, format!("{parameter} must be a whole number")));
            }
            operands.push(id);
        }
        let location = signature.located.then(|| operands.remove(0));
        let fixed: Option<Vec<f64>> = operands.iter().map(|&id| self.graph.constant(id)).collect();
        let term =
            match fixed.map(|values| signature.law(&values)).transpose().map_err(|problem| (at, problem))? {
                Some(Law::Point(value)) => (1.0, self.graph.number(value)),
                Some(Law::Family { scale, .. }) if name == "normal" => {
                    (scale, self.graph.push(Op::Normal, Vec::new()))
                }
                _ => (1.0, self.graph.push(Op::Draw(signature), operands)),
            };
        let location = location.map(|id| (1.0, self.graph.shared(id)));
        Ok(self.graph.sum(&Vec::from_iter(location.into_iter().chain([term]))))
    }

    fn mixture(
        &mut self,
        at: usize,
        branches: impl Iterator<Item = (&'a Expression, Id)>,
    ) -> Result<Id, Slip> {
        let branches = branches
            .map(|(weight, id)| Ok([self.parameter(weight)?, id]))
            .collect::<Result<Vec<_>, Slip>>()?;
        let fixed = |side: usize| {
            branches.iter().map(|branch| self.graph.constant(branch[side])).collect::<Option<Vec<f64>>>()
        };
        let sum =
            fixed(0).map(|weights| check_weights(&weights)).transpose().map_err(|problem| (at, problem))?;
        Ok(match (sum, fixed(0), fixed(1)) {
            (Some(sum), Some(weights), Some(values)) => {
                let law = Law::of_values(
                    values.into_iter().zip(weights.iter().map(|weight| weight / sum)).collect(),
                );
                self.graph.push(Op::Listed(law), Vec::new())
            }
            _ => {
                let possible = branches.iter().filter(|branch| self.graph.constant(branch[0]) != Some(0.0));
                let operands = possible.flatten().copied().collect();
                self.graph.push(Op::Mixture, operands)
            }
        })
    }

    fn select(&mut self, selector: &'a Expression, branches: &'a [Argument]) -> Result<Value, Slip> {
        let Value::States(selecting, states) = self.cause(selector)? else {
            return Err((
                selector.at,
                "match selects by a node with states; make one with choice".to_owned(),
            ));
        };
        let listed = || states[..states.len().min(20)].join(", ");
        if let Some(stray) = branches.iter().find(|branch| !states.iter().any(|state| state == key(branch))) {
            return Err((
                stray.value.at,
                format!("there is no state {}; choose from {}", Quoted(key(stray)), listed()),
            ));
        }
        let (mut operands, mut outcomes) = (vec![selecting], None::<Option<Arc<[String]>>>);
        for state in states.iter() {
            let missing = || {
                (
                    selector.at,
                    format!(
                        "match has no branch for the state {}; give one for each of {}",
                        Quoted(state),
                        listed()
                    ),
                )
            };
            let branch = &branches.iter().find(|branch| key(branch) == state).ok_or_else(missing)?.value;
            operands.push(match (self.value(branch)?, outcomes.clone()) {
                (Value::Number(id), None | Some(None)) => {
                    outcomes = Some(None);
                    id
                }
                (Value::States(id, own), None | Some(Some(_))) => {
                    // The states keep the numbers that they had in the first branch that named them.
                    let mut all = outcomes.flatten().map_or(Vec::new(), |all| all.to_vec());
                    all.extend(Vec::from_iter(own.iter().filter(|state| !all.contains(state)).cloned()));
                    let places: Vec<usize> =
                        own.iter().filter_map(|state| all.iter().position(|other| other == state)).collect();
                    outcomes = Some(Some(all.into()));
                    if places.iter().copied().eq(0..own.len()) {
                        id
                    } else {
                        self.graph.push(Op::Map(Arc::new(Line::at_whole_numbers(&places))), vec![id])
                    }
                }
                _ => {
                    return Err((
                        branch.at,
                        "the branches of match must all be numbers, or all have states".to_owned(),
                    ));
                }
            });
        }
        let id = self.graph.push(Op::Match, operands);
        Ok(outcomes.flatten().map_or(Value::Number(id), |states| Value::States(id, states)))
    }

    fn compound(&mut self, count: &'a Expression, size: &'a Expression) -> Result<Id, Slip> {
        let count_id = self.number(count)?;
        let shape = self.graph[count_id].shape;
        if !shape.whole || shape.low < 0.0 {
            let remedy = "give a count first, such as poisson(mean = 5), and then the size";
            return Err((
                count.at,
                format!("the count of a compound sum must be a whole number that is not negative; {remedy}"),
            ));
        }
        let (scope, size_id) = self.redraw(size, Some((count, count_id)))?;
        if self.graph[size_id].shape.tails[0] < HEAVY {
            let remedy = "sum the gains apart as positive sizes, and subtract that sum";
            return Err((
                size.at,
                format!("the size has a power tail below zero, which a compound sum cannot take; {remedy}"),
            ));
        }
        Ok(self.graph.compound(scope, count_id, size_id))
    }

    fn listing(&mut self, kind: &str, name: &str) -> Result<Id, String> {
        let missing = || {
            format!(
                "there is no {kind} {}; add a table [{kind}.NAME] to the model, or send it with the request",
                Quoted(name)
            )
        };
        let error =
            if kind == "credit" { self.inputs.credit.get(name).ok_or_else(missing)?.error } else { 0.0 };
        let known = format!("{kind}.{name}");
        if !self.listings.contains_key(&known) {
            let values = if kind == "credit" {
                self.inputs.credit[name].values.clone()
            } else {
                let values = self.inputs.data.get(name).ok_or_else(missing)?;
                if !(1..=limits::DATA_VALUES).contains(&values.len()) {
                    return Err(format!(
                        "the data {} has {} values; give 1 to {}",
                        Quoted(name),
                        values.len(),
                        limits::DATA_VALUES
                    ));
                }
                if let Some(at) =
                    values.iter().position(|value| value.is_nan() || value.abs() > limits::NUMBER)
                {
                    let (value, most) = (Shown(values[at]), Shown(limits::NUMBER));
                    return Err(format!(
                        "value {} of the data {} is {value}; give a number of at most {most} in size",
                        at + 1,
                        Quoted(name)
                    ));
                }
                values.iter().map(|&value| (value, 1.0 / values.len() as f64)).collect()
            };
            self.listings.insert(known.clone(), Law::of_values(values));
        }
        let id = self.graph.push(Op::Listed(self.listings[&known].clone()), Vec::new());
        if kind == "credit" && self.graph.scope == 0 {
            self.repeats.note(&self.graph, Source::Credit(name.to_owned()), id);
        }
        self.inexact.extend((error > 0.0).then_some((id, error)));
        Ok(id)
    }

    fn counts(&mut self, at: usize, arguments: &'a [Argument]) -> Result<Value, Slip> {
        let (mut copula, mut parameter, mut names, mut means) = (None, None, Vec::new(), Vec::new());
        for argument in arguments {
            if key(argument) == "copula" {
                copula = label(&argument.value);
                continue;
            }
            let id = self.parameter(&argument.value)?;
            let random = || {
                (
                    argument.value.at,
                    format!("{} is random, but dependent counts take fixed numbers", Quoted(key(argument))),
                )
            };
            let value = self.graph.constant(id).ok_or_else(random)?;
            match key(argument) {
                name @ ("theta" | "rho") if parameter.is_none() => parameter = Some((name, value)),
                "theta" | "rho" => {
                    return Err((argument.value.at, "give theta or rho, and not both".to_owned()));
                }
                name => {
                    Domain::Positive
                        .check(&format!("the mean of {}", Quoted(name)), value)
                        .map_err(|problem| (argument.value.at, problem))?;
                    names.push(name.to_owned());
                    means.push(value);
                }
            }
        }
        let joint = Arc::new(Joint::new(copula, parameter, means.clone()).map_err(|problem| (at, problem))?);
        let id = self.graph.push(Op::Joint(joint.clone()), Vec::new());
        let rank =
            |at: usize| (0..means.len()).filter(|&other| (means[other], other) < (means[at], at)).count();
        let member = |(at, name)| (name, self.graph.push(Op::Member(joint.clone(), rank(at)), vec![id]));
        Ok(Value::Counts(names.into_iter().enumerate().map(member).collect()))
    }
}
