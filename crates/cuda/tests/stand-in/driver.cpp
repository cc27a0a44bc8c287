// The entry points of libcuda that lossfold reaches through cudarc.
//
// STAND_IN_DEVICES lists the devices by compute capability, as in `80,90`, and STAND_IN_BYTES sets their
// memory. STAND_IN_WRONG names a device and a kernel that does nothing on it, as in `0:products`. STAND_IN_VERSION
// is the version of CUDA that the driver serves, as in `13000`.

#include "stand_in.h"

#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <deque>
#include <map>
#include <set>
#include <sstream>
#include <vector>

std::mutex everything;

namespace {
// Fresh memory is all ones, which is NaN, and so is this much on each side of it.
constexpr size_t FENCE = 256;

struct Device;

struct Stream {
  Device *device;
  std::deque<std::function<Status()>> work;
};

struct Device {
  int ordinal, capability;
  size_t bytes, used = 0;
  // As on a real device, a fault inside a kernel spoils the context for good.
  Status sticky = SUCCESS;
  // Whether one of its kernels never ends.
  bool hangs = false;
  std::map<char *, size_t> allocations = {};
};

struct Function {
  const Kernel *kernel;
  Device *device;
};

struct Module {
  std::string image;
  Device *device;
};

// These outlive main, since other threads may still be calling then.
auto &devices = *new std::deque<Device>;
auto &streams = *new std::set<Stream *>;
auto &pinned = *new std::map<char *, size_t>;
bool initialised;
thread_local Device *current;

std::string setting(const char *name, const char *otherwise) { return getenv(name) ? getenv(name) : otherwise; }

bool within(const std::map<char *, size_t> &blocks, const void *address, size_t bytes) {
  auto block = blocks.upper_bound((char *)address);
  if (block == blocks.begin()) return false;
  block--;
  return (char *)address + bytes <= block->first + block->second;
}

// Handles 0, 1 and 2 are the default streams, which would put an end to all overlap.
Stream *stream_of(void *handle) {
  return (uintptr_t)handle > 2 && streams.count((Stream *)handle) ? (Stream *)handle : nullptr;
}

Status drain(Stream &stream) {
  Status &sticky = stream.device->sticky;
  for (; !stream.work.empty() && !stream.device->hangs; stream.work.pop_front()) {
    if (!sticky) sticky = stream.work.front()();
  }
  return stream.device->hangs ? NOT_READY : sticky;
}

Status waiting(Status status) { return status == NOT_READY ? misuse(status, "a wait for a kernel that never ends") : status; }

Status release(Device &device, char *address) {
  size_t bytes = device.allocations[address];
  auto intact = [](char *fence) { return std::all_of(fence, fence + FENCE, [](char byte) { return byte == '\xff'; }); };
  Status status = intact(address - FENCE) && intact(address + bytes)
                      ? SUCCESS
                      : misuse(ILLEGAL_ADDRESS, "a write outside an allocation");
  device.allocations.erase(address);
  explicit_bzero(address, bytes);
  free(address - FENCE);
  return status;
}

Status copy(void *to, const void *from, size_t bytes, void *stream, bool to_device) {
  const void *near = to_device ? from : to, *far = to_device ? to : from;
  if (!on_device(far, bytes)) return misuse(INVALID_VALUE, "a copy outside an allocation");
  // CUDA allows this one, but then the copy blocks.
  if (!within(pinned, near, bytes)) return misuse(INVALID_VALUE, "a copy with memory that is not pinned");
  if (!to_device) memset(to, 0xff, bytes);
  return defer(stream, [=] {
    if (!on_device(far, bytes) || !within(pinned, near, bytes)) return misuse(ILLEGAL_ADDRESS, "a copy after a free");
    memcpy(to, from, bytes);
    if (!to_device && bytes >= 8 && injected("garbage")) memset(to, 0xff, bytes);
    return SUCCESS;
  });
}
} // namespace

bool on_device(const void *address, size_t bytes) { return current && within(current->allocations, address, bytes); }

Status defer(void *handle, std::function<Status()> work) {
  Stream *stream = stream_of(handle);
  if (!stream || stream->device != current) return misuse(INVALID_HANDLE, "a stream that is not this context's own");
  if (!current->sticky) stream->work.push_back(work);
  return current->sticky;
}

#define ENTRY extern "C" Status
#define LOCK std::lock_guard<std::mutex> lock(everything)
#define NEED_DEVICE(ordinal) \
  LOCK; \
  if (!initialised) return misuse(NOT_INITIALIZED, "a call before cuInit"); \
  if (ordinal < 0 || (size_t)ordinal >= devices.size()) return misuse(INVALID_DEVICE, "no such device")
#define NEED_CONTEXT \
  LOCK; \
  if (!current) return misuse(INVALID_CONTEXT, std::string(__func__) + " without a context"); \
  if (current->sticky) return current->sticky

ENTRY cuInit(unsigned) {
  LOCK;
  std::istringstream list(setting("STAND_IN_DEVICES", "80"));
  for (std::string capability; !initialised && getline(list, capability, ',');) {
    devices.push_back({(int)devices.size(), stoi(capability), stoul(setting("STAND_IN_BYTES", "4000000000"))});
  }
  initialised = !devices.empty();
  return initialised ? SUCCESS : NO_DEVICE;
}

ENTRY cuDriverGetVersion(int *version) { return *version = stoi(setting("STAND_IN_VERSION", "12090")), SUCCESS; }
// NVRTC looks for the driver's cache through this, and crashes on a driver that lacks the entry.
ENTRY cuGetExportTable(const void **, const void *) { return NOT_FOUND; }
ENTRY cuGetErrorString(int, const char **text) { return *text = "the stand-in refused", SUCCESS; }
ENTRY cuDeviceGetCount(int *count) { NEED_DEVICE(0); return *count = devices.size(), SUCCESS; }
ENTRY cuDeviceGet(int *device, int ordinal) { NEED_DEVICE(ordinal); return *device = ordinal, SUCCESS; }
ENTRY cuDeviceGetName(char *name, int room, int device) { NEED_DEVICE(device); return snprintf(name, room, "Stand-in"), SUCCESS; }
ENTRY cuDeviceGetDefaultMemPool(void **pool, int device) { NEED_DEVICE(device); return *pool = &devices[device], SUCCESS; }
ENTRY cuMemPoolSetAttribute(void *pool, int, void *) { return pool ? SUCCESS : misuse(INVALID_VALUE, "no pool"); }

// A device below 8.0 stands for one without memory pools, so that both ways of allocating are run.
ENTRY cuDeviceGetAttribute(int *value, int attribute, int device) {
  NEED_DEVICE(device);
  enum { MAJOR = 75, MINOR = 76, MEMORY_POOLS = 115 };
  int capability = devices[device].capability;
  switch (attribute) {
  case MAJOR: return *value = capability / 10, SUCCESS;
  case MINOR: return *value = capability % 10, SUCCESS;
  case MEMORY_POOLS: return *value = capability >= 80, SUCCESS;
  default: return misuse(INVALID_VALUE, "an attribute that the stand-in lacks");
  }
}

ENTRY cuDevicePrimaryCtxRetain(Device **context, int device) { NEED_DEVICE(device); return *context = &devices[device], SUCCESS; }
ENTRY cuDevicePrimaryCtxRelease_v2(int device) { NEED_DEVICE(device); return SUCCESS; }
ENTRY cuCtxGetCurrent(Device **context) { return *context = current, SUCCESS; }
ENTRY cuCtxSetCurrent(Device *context) { return current = context, SUCCESS; }

ENTRY cuMemGetInfo_v2(size_t *free, size_t *total) {
  NEED_CONTEXT;
  return *total = current->bytes, *free = current->bytes - current->used, SUCCESS;
}

ENTRY cuStreamCreate(Stream **stream, unsigned) {
  NEED_CONTEXT;
  return streams.insert(*stream = new Stream{current, {}}), SUCCESS;
}

ENTRY cuStreamQuery(void *handle) {
  NEED_CONTEXT;
  Stream *stream = stream_of(handle);
  if (!stream || stream->device != current) return misuse(INVALID_HANDLE, "a stream that is not this context's own");
  return drain(*stream);
}

ENTRY cuStreamSynchronize(void *handle) { return waiting(cuStreamQuery(handle)); }

ENTRY cuStreamDestroy_v2(void *handle) {
  LOCK;
  Stream *stream = stream_of(handle);
  if (!stream) return misuse(INVALID_HANDLE, "no such stream");
  Status status = waiting(drain(*stream));
  return streams.erase(stream), delete stream, status;
}

// cudarc gives pinned memory an event, which lossfold never records.
ENTRY cuEventCreate(void **event, unsigned) { NEED_CONTEXT; return *event = current, SUCCESS; }
ENTRY cuEventSynchronize(void *) { return SUCCESS; }
ENTRY cuEventDestroy_v2(void *) { return SUCCESS; }

ENTRY cuMemHostAlloc(char **address, size_t bytes, unsigned) {
  NEED_CONTEXT;
  return pinned[*address = (char *)memset(aligned_alloc(4096, bytes), 0xff, bytes)] = bytes, SUCCESS;
}

ENTRY cuMemFreeHost(char *address) {
  LOCK;
  if (current && current->hangs) return waiting(NOT_READY);
  if (!pinned.erase(address)) return misuse(INVALID_VALUE, "a free of memory that is not pinned");
  return free(address), SUCCESS;
}

ENTRY cuMemAlloc_v2(char **address, size_t bytes) {
  NEED_CONTEXT;
  if (bytes == 0) return misuse(INVALID_VALUE, "an allocation of nothing");
  if (injected("allocation")) return OUT_OF_MEMORY;
  if (current->used + bytes > current->bytes) return misuse(OUT_OF_MEMORY, "more memory than the device has");
  size_t fenced = (bytes + 3 * FENCE) / FENCE * FENCE;
  *address = (char *)memset(aligned_alloc(FENCE, fenced), 0xff, fenced) + FENCE;
  return current->allocations[*address] = bytes, current->used += bytes, SUCCESS;
}

ENTRY cuMemAllocAsync(char **address, size_t bytes, void *) { return cuMemAlloc_v2(address, bytes); }

ENTRY cuMemFree_v2(char *address) {
  NEED_CONTEXT;
  if (current->hangs) return waiting(NOT_READY);
  if (!current->allocations.count(address)) return misuse(INVALID_VALUE, "a free of no allocation");
  current->used -= current->allocations[address];
  return release(*current, address);
}

// Later allocations may count on the memory at once, and earlier work may still use it.
ENTRY cuMemFreeAsync(char *address, void *stream) {
  NEED_CONTEXT;
  if (!current->allocations.count(address)) return misuse(INVALID_VALUE, "a free of no allocation");
  current->used -= current->allocations[address];
  return defer(stream, [address, device = current] { return release(*device, address); });
}

ENTRY cuMemcpyHtoDAsync_v2(void *to, const void *from, size_t bytes, void *stream) {
  NEED_CONTEXT;
  return copy(to, from, bytes, stream, true);
}

ENTRY cuMemcpyDtoHAsync_v2(void *to, const void *from, size_t bytes, void *stream) {
  NEED_CONTEXT;
  return copy(to, from, bytes, stream, false);
}

ENTRY cuMemsetD8Async(void *address, unsigned char value, size_t bytes, void *stream) {
  NEED_CONTEXT;
  if (!on_device(address, bytes)) return misuse(INVALID_VALUE, "a memset outside an allocation");
  return defer(stream, [=] { return memset(address, value, bytes), SUCCESS; });
}

// The image is not run, but it must be what NVRTC makes for this device: a cubin, or PTX.
ENTRY cuModuleLoadData(Module **module, const char *image) {
  NEED_CONTEXT;
  bool cubin = memcmp(image, "\177ELF", 4) == 0;
  // A cubin's section names lie before its section table, whose offset stands at byte 40.
  std::string text = cubin ? std::string(image, *(const uint64_t *)(image + 40)) : image;
  size_t target = text.find(".target sm_");
  if (!cubin && target == text.npos) return misuse(INVALID_IMAGE, "an image that is neither a cubin nor PTX");
  // A cubin's flags name its architecture: in their first byte up to version 7 of the ABI, and then in the second.
  int built = cubin ? (unsigned char)image[image[8] <= 7 ? 48 : 49] : atoi(&text[text.find('_', target) + 1]);
  if (built > current->capability || (cubin && built / 10 != current->capability / 10)) {
    return misuse(NO_BINARY_FOR_GPU, "an image for another architecture");
  }
  note("load " + std::to_string(current->ordinal) + (cubin ? " sm_" : " compute_") + std::to_string(built));
  return *module = new Module{text, current}, SUCCESS;
}

ENTRY cuModuleUnload(Module *module) { return delete module, SUCCESS; }

ENTRY cuModuleGetFunction(Function **function, Module *module, const char *name) {
  NEED_CONTEXT;
  auto has = [&](const std::string &text) { return module->image.find(text) != std::string::npos; };
  const Kernel *kernel = find_kernel(name);
  if (!kernel || !(has(std::string(".text.") + name + '\0') || has(std::string(".entry ") + name + "("))) {
    return misuse(NOT_FOUND, std::string("no kernel ") + name);
  }
  return *function = new Function{kernel, module->device}, SUCCESS;
}

// The limits are those of the CUDA C++ Programming Guide for every compute capability from 5.0 on.
ENTRY cuLaunchKernel(Function *function, unsigned gx, unsigned gy, unsigned gz, unsigned bx, unsigned by, unsigned bz,
                     unsigned shared_bytes, void *stream, void **arguments, void **) {
  NEED_CONTEXT;
  const Kernel *kernel = function->kernel;
  std::string name = kernel->name, ordinal = std::to_string(current->ordinal);
  uint64_t threads = (uint64_t)bx * by * bz;
  if (function->device != current) return misuse(INVALID_HANDLE, name + " is of another context");
  if (!gx || !gy || !gz || gx > INT32_MAX || gy > 65535 || gz > 65535) return misuse(INVALID_VALUE, "the grid of " + name);
  if (!threads || threads > 1024 || bz > 64 || threads > kernel->launch_bound) return misuse(INVALID_VALUE, "the block of " + name);
  if (shared_bytes > 48 << 10 || kernel->argument_size > 4096) return misuse(INVALID_VALUE, "the memory of " + name);
  if (injected("launch")) return LAUNCH_OUT_OF_RESOURCES;
  std::vector<char> argument((char *)arguments[0], (char *)arguments[0] + kernel->argument_size);
  return defer(stream, [=] {
    if (injected("lost")) return LAUNCH_FAILED;
    if (injected("hang")) return current->hangs = true, SUCCESS;
    if (setting("STAND_IN_WRONG", "") == ordinal + ":" + name) return SUCCESS;
    note("kernel " + ordinal + " " + name);
    bool met = run_grid(*kernel, {gx, gy, gz}, {bx, by, bz}, argument.data());
    return met ? SUCCESS : misuse(LAUNCH_FAILED, "the threads of " + name + " parted at a barrier");
  });
}
