//! Symmetric matrices: principal axes, and the nearest correlation matrix.

pub type Matrix = nalgebra::DMatrix<f64>;
pub type Vector = nalgebra::DVector<f64>;

/// The eigenvalues from the largest down, and the eigenvectors as columns in that order.
pub fn principal_axes(symmetric: &Matrix) -> (Vec<f64>, Matrix) {
    if symmetric.is_empty() {
        return (Vec::new(), symmetric.clone());
    }
    let eigen = symmetric.clone().symmetric_eigen();
    let mut order: Vec<usize> = (0..symmetric.nrows()).collect();
    order.sort_by(|&a, &b| eigen.eigenvalues[b].total_cmp(&eigen.eigenvalues[a]));
    (order.iter().map(|&axis| eigen.eigenvalues[axis]).collect(), eigen.eigenvectors.select_columns(&order))
}

/// R with RRᵀ = `symmetric`, with one column for each eigenvalue above `floor`.
pub fn root(symmetric: &Matrix, floor: f64) -> Matrix {
    let (values, axes) = principal_axes(symmetric);
    let rank = values.iter().take_while(|&&value| value > floor).count();
    Matrix::from_fn(symmetric.nrows(), rank, |row, axis| axes[(row, axis)] * values[axis].sqrt())
}

/// The correlation matrix nearest in the Frobenius norm, by alternating projections with Dykstra's
/// correction.
pub fn nearest_correlation(symmetric: &Matrix) -> Matrix {
    /// Convergence is linear. After this many rounds the result is valid, if not quite the nearest.
    const ROUNDS: usize = 200;
    let without_negative_eigenvalues = |matrix: &Matrix| {
        let root = root(matrix, 0.0);
        &root * root.transpose()
    };
    let mut current = symmetric.clone();
    let mut correction = Matrix::zeros(current.nrows(), current.ncols());
    for _ in 0..ROUNDS {
        let corrected = &current - &correction;
        current = without_negative_eigenvalues(&corrected);
        correction = &current - corrected;
        let miss = current.diagonal().add_scalar(-1.0).amax();
        current.fill_diagonal(1.0);
        if miss < 1e-10 {
            break;
        }
    }
    let valid = without_negative_eigenvalues(&current);
    Matrix::from_fn(valid.nrows(), valid.ncols(), |i, j| {
        valid[(i, j)] / (valid[(i, i)] * valid[(j, j)]).sqrt()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_impossible_correlations_move_to_the_bound() {
        // Three equally correlated variables cannot go below −½.
        let repaired = nearest_correlation(&Matrix::from_fn(3, 3, |i, j| if i == j { 1.0 } else { -0.7 }));
        assert!((repaired - Matrix::from_fn(3, 3, |i, j| if i == j { 1.0 } else { -0.5 })).amax() < 1e-9);
    }

    #[test]
    fn a_singular_matrix_has_a_narrow_root() {
        let ones = Matrix::from_element(3, 3, 1.0);
        let root = root(&ones, 1e-12);
        assert_eq!(root.ncols(), 1);
        assert!((&root * root.transpose() - ones).amax() < 1e-14);
    }
}
