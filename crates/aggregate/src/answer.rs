//! What a computation returns.

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Answer {
    /// In the order of the model.
    pub nodes: Vec<Node>,
    /// The last node that none of the others depends on, and its distribution if that was asked for.
    pub main_node: String,
    pub pmf: Option<Pmf>,
    pub tolerance: f64,
    pub converged: bool,
    pub warnings: Vec<String>,
    /// The most levels of refinement that a node had, and whether a limit on time or passes stopped the next.
    pub passes: u32,
    pub cut_short: bool,
}

/// A value, which may be infinite, and how far it may lie from the true one, if the method can tell.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Figure {
    pub value: f64,
    pub error: Option<f64>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Node {
    pub id: String,
    /// Absent for a node of states, and where both tails make it infinite.
    pub mean: Option<Figure>,
    pub standard_deviation: Option<Figure>,
    pub measures: Vec<Measures>,
    pub states: Vec<(String, Figure)>,
    pub method: &'static str,
    pub converged: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Measures {
    pub confidence: f64,
    pub value_at_risk: Figure,
    pub expected_shortfall: Figure,
    pub tail_conditional_expectation: Figure,
}

impl Node {
    pub(crate) fn forget_errors(&mut self) {
        let measured = self.measures.iter_mut().flat_map(|at| {
            [&mut at.value_at_risk, &mut at.expected_shortfall, &mut at.tail_conditional_expectation]
        });
        let moments = self.mean.iter_mut().chain(&mut self.standard_deviation);
        measured
            .chain(moments)
            .chain(self.states.iter_mut().map(|state| &mut state.1))
            .for_each(|figure| figure.error = None);
    }
}

/// The values that have probability, in increasing order.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Pmf {
    pub losses: Vec<f64>,
    pub probabilities: Vec<f64>,
}
