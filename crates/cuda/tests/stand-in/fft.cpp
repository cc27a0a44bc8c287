// The entry points of libcufft that lossfold uses, on a plain transform.

#include "stand_in.h"

#include <cmath>
#include <complex>
#include <cstdint>
#include <cstring>
#include <map>
#include <vector>

namespace {
using Complex = std::complex<double>;

enum Result { DONE = 0, INVALID_PLAN = 1, BAD_VALUE = 4, EXEC_FAILED = 6, INVALID_SIZE = 8 };
enum Type { D2Z = 0x6a, Z2D = 0x6c };

struct Plan {
  size_t len = 0, batch = 0;
  int type = 0;
  bool allocates = true;
  void *stream = nullptr, *work = nullptr;

  size_t real_bytes() const { return len * batch * sizeof(double); }
  size_t complex_bytes() const { return (len / 2 + 1) * batch * sizeof(Complex); }
};

auto &plans = *new std::map<int, Plan>;

Result refuse(Result result, const std::string &what) { return misuse(INVALID_VALUE, "cuFFT: " + what), result; }

void transform(std::vector<Complex> &values, bool inverse) {
  static auto &tables = *new std::map<size_t, std::vector<Complex>>;
  size_t len = values.size(), odd = len / (len & -len);
  std::vector<Complex> &roots = tables[len];
  for (size_t k = roots.size(); k < (odd > 1 ? len : len / 2); k++) roots.emplace_back(std::polar(1.0L, -2 * M_PIl * k / len));
  // An odd factor is split off first, and what is left goes by halves.
  if (odd > 1) {
    std::vector<Complex> part(len / odd), sums(len);
    for (size_t first = 0; first < odd; first++) {
      for (size_t at = 0; at < part.size(); at++) part[at] = values[first + odd * at];
      transform(part, inverse);
      for (size_t k = 0; k < len; k++) {
        sums[k] += part[k & (part.size() - 1)] * (inverse ? conj(roots[first * k % len]) : roots[first * k % len]);
      }
    }
    values = sums;
    return;
  }
  for (size_t at = 1, mirror = 0; at < len; at++) {
    size_t bit = len / 2;
    for (; mirror & bit; bit /= 2) mirror ^= bit;
    mirror ^= bit;
    if (at < mirror) swap(values[at], values[mirror]);
  }
  for (size_t half = 1; half < len; half *= 2) {
    for (size_t first = 0, stride = len / 2 / half; first < len; first += 2 * half) {
      for (size_t k = 0; k < half; k++) {
        Complex odd = values[first + half + k] * (inverse ? conj(roots[k * stride]) : roots[k * stride]);
        values[first + half + k] = values[first + k] - odd;
        values[first + k] += odd;
      }
    }
  }
}

// cuFFT may overwrite its work area, and the input of a transform to real values. This always does.
Status run(const Plan &plan, double *reals, Complex *terms) {
  if (!on_device(reals, plan.real_bytes()) || !on_device(terms, plan.complex_bytes()) ||
      (!plan.allocates && !on_device(plan.work, plan.real_bytes()))) {
    return misuse(ILLEGAL_ADDRESS, "cuFFT: an array outside an allocation");
  }
  if (!plan.allocates) memset(plan.work, 0xff, plan.real_bytes());
  size_t len = plan.len, half = len / 2;
  std::vector<Complex> values(len);
  for (size_t row = 0; row < plan.batch; row++, reals += len, terms += half + 1) {
    if (plan.type == D2Z) {
      std::copy(reals, reals + len, values.begin());
      transform(values, false);
      std::copy(values.begin(), values.begin() + half + 1, terms);
      continue;
    }
    if (terms[0].imag() != 0.0 || terms[half].imag() != 0.0) return misuse(LAUNCH_FAILED, "cuFFT: a spectrum of no real values");
    for (size_t k = 0; k < len; k++) values[k] = k <= half ? terms[k] : conj(terms[len - k]);
    transform(values, true);
    for (size_t k = 0; k < len; k++) reals[k] = values[k].real();
    std::fill(terms, terms + half + 1, Complex(NAN, NAN));
  }
  return note("fft"), SUCCESS;
}

Result execute(const Plan &plan, Type type, double *reals, Complex *terms) {
  if (plan.type != type) return refuse(INVALID_PLAN, "a plan of another type");
  if ((uintptr_t)reals % 16 || (uintptr_t)terms % 16) return refuse(BAD_VALUE, "an array that is not aligned");
  if (injected("fft")) return EXEC_FAILED;
  return defer(plan.stream, [=] { return run(plan, reals, terms); }) ? EXEC_FAILED : DONE;
}
} // namespace

#define ENTRY extern "C" Result
#define NEED_PLAN \
  std::lock_guard<std::mutex> lock(everything); \
  if (!plans.count(handle)) return refuse(INVALID_PLAN, "no such plan"); \
  Plan &plan [[maybe_unused]] = plans[handle]

ENTRY cufftGetVersion(int *version) { return *version = 11401, DONE; }

ENTRY cufftCreate(int *handle) {
  static int last;
  std::lock_guard<std::mutex> lock(everything);
  return plans[*handle = ++last] = {}, DONE;
}

ENTRY cufftMakePlan1d(int handle, int len, int type, int batch, size_t *work_bytes) {
  NEED_PLAN;
  if (len < 2 || len % 2 || len / (len & -len) > 5 || batch < 1) return refuse(INVALID_SIZE, "a size that the stand-in lacks");
  plan.len = len, plan.type = type, plan.batch = batch;
  return *work_bytes = plan.real_bytes(), DONE;
}

ENTRY cufftSetAutoAllocation(int handle, int allocates) { NEED_PLAN; return plan.allocates = allocates, DONE; }
ENTRY cufftSetStream(int handle, void *stream) { NEED_PLAN; return plan.stream = stream, DONE; }
ENTRY cufftSetWorkArea(int handle, void *work) { NEED_PLAN; return plan.work = work, DONE; }
ENTRY cufftDestroy(int handle) { NEED_PLAN; return plans.erase(handle), DONE; }
ENTRY cufftExecD2Z(int handle, double *reals, Complex *terms) { NEED_PLAN; return execute(plan, D2Z, reals, terms); }
ENTRY cufftExecZ2D(int handle, Complex *terms, double *reals) { NEED_PLAN; return execute(plan, Z2D, reals, terms); }
