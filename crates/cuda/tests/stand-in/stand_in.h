// A stand-in for the CUDA driver and cuFFT, for tests only. It runs the real kernels on the CPU, and is
// stricter than a device: see docs/gpu.md.

#pragma once

#include <cstddef>
#include <functional>
#include <mutex>
#include <string>

enum Status {
  SUCCESS = 0,
  INVALID_VALUE = 1,
  OUT_OF_MEMORY = 2,
  NOT_INITIALIZED = 3,
  NO_DEVICE = 100,
  INVALID_DEVICE = 101,
  INVALID_IMAGE = 200,
  INVALID_CONTEXT = 201,
  NO_BINARY_FOR_GPU = 209,
  INVALID_HANDLE = 400,
  NOT_FOUND = 500,
  NOT_READY = 600,
  ILLEGAL_ADDRESS = 700,
  LAUNCH_OUT_OF_RESOURCES = 701,
  LAUNCH_FAILED = 719,
};

struct Dim3 {
  unsigned x, y, z;
};

struct Kernel {
  const char *name;
  size_t argument_size;
  unsigned launch_bound;
  void (*run)(const void *argument);
};

// kernels.cpp
const Kernel *find_kernel(const std::string &name);
// False if the threads of a block did not all reach the same barriers.
bool run_grid(const Kernel &kernel, Dim3 grid, Dim3 block, const void *argument);

// driver.cpp. Every entry point holds this lock, and the functions below expect it.
extern std::mutex everything;
// Whether these bytes lie in one live allocation of the current device.
bool on_device(const void *address, size_t bytes);
// Work on a stream runs only when the stream is synchronised.
Status defer(void *stream, std::function<Status()> work);
// Appends a line to the log that tests read.
void note(const std::string &line);
// Logs a use of the interface that CUDA does not allow.
Status misuse(Status status, const std::string &what);
// Whether a test has asked for this call to fail.
bool injected(const std::string &kind);
