// A stand-in for NVIDIA's driver, with two devices whose memory is the host's.
//
// Each allocation starts as NaN and ends at a page that cannot be read. A launch fails if a pointer
// is not on the current device, or if only some threads of a block reach a barrier. The kernels
// themselves are host code, which `__init__.py` makes from Numba's and registers by name.

#include <dlfcn.h>
#include <sys/mman.h>
#include <unistd.h>

#include <cmath>
#include <cstdint>
#include <cstdio>
#include <cstring>
#include <map>
#include <string>
#include <vector>

#include "threads.hpp"

namespace {

using Handle = std::uintptr_t;

enum Result {
  kSuccess = 0,
  kInvalidValue = 1,
  kOutOfMemory = 2,
  kInvalidContext = 201,
  kNotFound = 500,
  kIllegalAddress = 700,
  kLaunchFailed = 719,
  kNotSupported = 801,
};

enum Counted { kAllocations, kUploads, kDownloads, kLaunches, kWaits, kCounted };

constexpr int kDevices = 2;

struct Allocation {
  std::size_t bytes;
  Handle context;
  char* pages;
  std::size_t mapped;
};

struct Kernel {
  stand_in::Entry entry = nullptr;
  std::string kinds;  // A letter for each parameter, which is 'p' for a pointer.
};

std::map<char*, Allocation> allocations;
std::map<std::string, Kernel> kernels;

// The context of device i is i + 1, and 0 is none.
thread_local std::vector<Handle> contexts;

Handle current() { return contexts.empty() ? 0 : contexts.back(); }

// The allocation that holds so many bytes at an address, or null.
const std::pair<char* const, Allocation>* holder(char* address, std::size_t bytes) {
  auto found = allocations.upper_bound(address);
  if (found == allocations.begin()) return nullptr;
  --found;
  return address + bytes <= found->first + found->second.bytes ? &*found : nullptr;
}

template <class T, class U>
Result answer(T* out, U value) {
  if (out) *out = static_cast<T>(value);
  return kSuccess;
}

Result copy(char* to, const char* from, std::size_t bytes, char* on_device) {
  if (!bytes) return kSuccess;
  if (!holder(on_device, bytes)) return kInvalidValue;
  std::memmove(to, from, bytes);
  return kSuccess;
}

Result launch(const Kernel* kernel, const unsigned* sizes, void** parameters) {
  const unsigned blocks = sizes[0], threads = sizes[3];
  if (sizes[1] * sizes[2] * sizes[4] * sizes[5] != 1) return kNotSupported;
  if (!blocks || !threads || threads > 1024) return kInvalidValue;
  if (!kernel->entry) return kNotFound;
  for (std::size_t i = 0; i < kernel->kinds.size(); ++i) {
    char* address = kernel->kinds[i] == 'p' ? *static_cast<char**>(parameters[i]) : nullptr;
    const auto* found = holder(address, 0);
    if (address && (!found || found->second.context != current())) return kIllegalAddress;
  }
  return stand_in::run(kernel->entry, parameters, blocks, threads) ? kSuccess : kLaunchFailed;
}

Result unsupported() { return kNotSupported; }

}  // namespace

#define DOES_NOTHING(name) \
  Result name() { return kSuccess; }

extern "C" {

// How often each `Counted` thing happened, and a bit for each stream that was named.
long stand_in_counts[kCounted];
std::uint64_t stand_in_streams;

static void count(Counted what, Handle stream = 64) {
  if (what < kCounted) ++stand_in_counts[what];
  if (stream < 64) stand_in_streams |= std::uint64_t{1} << stream;
}

void stand_in_register(const char* name, stand_in::Entry entry, const char* kinds) {
  kernels[name] = {entry, kinds};
}

// What kernels call, apart from the functions that the host's libm has too.

int stand_in_isinfd(double x) { return std::isinf(x); }
int stand_in_isinff(float x) { return std::isinf(x); }
int stand_in_isnand(double x) { return std::isnan(x); }
int stand_in_isnanf(float x) { return std::isnan(x); }
// As rough as a GPU's, which has 22 bits.
float stand_in_rough_inverse_root32(float x) { return (1 + 0x1p-23f) / std::sqrt(x); }
double stand_in_rough_inverse_root64(double x) { return (1 + 0x1p-22) / std::sqrt(x); }
void stand_in_barrier() { stand_in::barrier(); }
unsigned stand_in_tid() { return stand_in::place.thread; }
unsigned stand_in_tid_y() { return 0; }
unsigned stand_in_tid_z() { return 0; }
unsigned stand_in_ctaid_y() { return 0; }
unsigned stand_in_ctaid_z() { return 0; }
unsigned stand_in_ntid() { return stand_in::place.threads; }
unsigned stand_in_ctaid() { return stand_in::place.block; }
unsigned stand_in_nctaid() { return stand_in::place.blocks; }

// Devices and contexts. All work is done when its call returns, so there is nothing to wait for.

DOES_NOTHING(cuInit)
DOES_NOTHING(cuStreamSynchronize)
DOES_NOTHING(cuDevicePrimaryCtxRelease)
Result cuCtxSynchronize() {
  count(kWaits);
  return kSuccess;
}
Result cuIpcOpenMemHandle() { return kNotSupported; }
Result cuDriverGetVersion(int* version) { return answer(version, 13990); }
Result cuDeviceGetCount(int* count) { return answer(count, kDevices); }
Result cuDeviceGet(int* device, int index) {
  return index < 0 || index >= kDevices ? kInvalidValue : answer(device, index);
}
Result cuDeviceGetName(char* name, int length, int device) {
  std::snprintf(name, static_cast<std::size_t>(length), "Stand-in %d", device);
  return kSuccess;
}
Result cuDeviceGetUuid(char* uuid, int device) {
  std::memset(uuid, 'a' + device, 16);
  return kSuccess;
}
Result cuDeviceGetAttribute(int* value, int attribute) {
  constexpr int kMajor = 75, kMinor = 76;  // Of the compute capability, which is 8.0.
  return answer(value, attribute == kMajor ? 8 : attribute != kMinor);
}
Result cuDevicePrimaryCtxRetain(Handle* context, int device) { return answer(context, device + 1); }
Result cuCtxGetCurrent(Handle* context) { return answer(context, current()); }
Result cuStreamGetCtx(Handle, Handle* context) { return answer(context, current()); }
Result cuCtxGetDevice(int* device) {
  return current() ? answer(device, current() - 1) : kInvalidContext;
}
Result cuCtxPushCurrent(Handle context) {
  contexts.push_back(context);
  return kSuccess;
}
Result cuCtxPopCurrent(Handle* context) {
  if (contexts.empty()) return kInvalidContext;
  answer(context, current());
  contexts.pop_back();
  return kSuccess;
}
Result cuCtxSetCurrent(Handle context) {
  cuCtxPopCurrent(nullptr);
  return context ? cuCtxPushCurrent(context) : kSuccess;
}

// Memory.

Result cuMemGetInfo(std::size_t* free, std::size_t* total) {
  *free = *total = std::size_t{1} << 31;
  return kSuccess;
}
Result cuMemAlloc(char** address, std::size_t bytes) {
  if (!current()) return kInvalidContext;
  if (!bytes) return kInvalidValue;
  count(kAllocations);
  const auto page = static_cast<std::size_t>(getpagesize());
  const std::size_t aligned = (bytes + 15) / 16 * 16, open = (aligned + page - 1) / page * page;
  void* mapped = mmap(nullptr, open + page, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (mapped == MAP_FAILED || mprotect(mapped, open, PROT_READ | PROT_WRITE)) return kOutOfMemory;
  auto* pages = static_cast<char*>(std::memset(mapped, 0xff, open));
  *address = pages + open - aligned;
  allocations[*address] = {bytes, current(), pages, open + page};
  return kSuccess;
}
Result cuMemFree(char* address) {
  const auto found = allocations.find(address);
  if (found == allocations.end()) return kInvalidValue;
  count(kWaits);
  munmap(found->second.pages, found->second.mapped);
  allocations.erase(found);
  return kSuccess;
}
Result cuMemGetAddressRange(char** start, std::size_t* bytes, char* address) {
  const auto* found = holder(address, 1);
  if (!found) return kNotFound;
  answer(start, found->first);
  return answer(bytes, found->second.bytes);
}
Result cuPointerGetAttribute(void* value, int attribute, char* address) {
  constexpr int kDevicePointer = 3, kDeviceOrdinal = 9;
  const auto* found = holder(address, 1);
  if (!found) return kInvalidValue;
  if (attribute == kDevicePointer) return answer(static_cast<char**>(value), address);
  if (attribute != kDeviceOrdinal) return kNotSupported;
  return answer(static_cast<int*>(value), found->second.context - 1);
}
Result cuMemcpyHtoD(char* to, char* from, std::size_t bytes) { return copy(to, from, bytes, to); }
Result cuMemcpyDtoH(char* to, char* from, std::size_t bytes) { return copy(to, from, bytes, from); }
Result cuMemcpyHtoDAsync_v2(char* to, char* from, std::size_t bytes, Handle stream) {
  count(kUploads, stream);
  return copy(to, from, bytes, to);
}
Result cuMemcpyDtoHAsync_v2(char* to, char* from, std::size_t bytes, Handle stream) {
  count(kDownloads, stream);
  return copy(to, from, bytes, from);
}
Result cuMemsetD8Async(char* to, unsigned char value, std::size_t bytes, Handle stream) {
  count(kCounted, stream);
  if (!holder(to, bytes)) return kInvalidValue;
  std::memset(to, value, bytes);
  return kSuccess;
}

// Modules. The code in them is for a GPU, so only the names of their kernels count.

DOES_NOTHING(cuLinkAddData)
DOES_NOTHING(cuLinkDestroy)
DOES_NOTHING(cuModuleUnload)
DOES_NOTHING(cuLibraryUnload)
Result cuLinkCreate(unsigned, void*, void*, Handle* state) { return answer(state, 1); }
Result cuLinkComplete(Handle, const char** image, std::size_t* bytes) {
  *image = "";
  return answer(bytes, 1);
}
Result cuModuleLoadDataEx(Handle* module) {
  static Handle modules = 0;
  return answer(module, ++modules);
}
Result cuLibraryLoadData(Handle* library) { return cuModuleLoadDataEx(library); }
Result cuModuleGetFunction(Kernel** kernel, Handle, const char* name) {
  return answer(kernel, &kernels[name]);
}
Result cuLibraryGetKernel(Kernel** kernel, Handle library, const char* name) {
  return cuModuleGetFunction(kernel, library, name);
}
Result cuFuncGetAttribute(int* value) { return answer(value, 0); }
Result cuKernelGetAttribute(int* value) { return answer(value, 0); }

Result cuLaunchKernel(Kernel* kernel, unsigned gx, unsigned gy, unsigned gz, unsigned bx,
                      unsigned by, unsigned bz, unsigned, Handle stream, void** parameters) {
  count(kLaunches, stream);
  const unsigned sizes[] = {gx, gy, gz, bx, by, bz};
  return launch(kernel, sizes, parameters);
}

// How cuda-bindings finds all the others, and describes their errors.

Result cuGetProcAddress_v2(const char* name, void** function, int, std::uint64_t, int* status) {
  static void* const self = dlopen("libcuda.so.1", RTLD_NOW | RTLD_NOLOAD);
  void* found = dlsym(self, name);
  *function = found ? found : reinterpret_cast<void*>(unsupported);
  return answer(status, 0);
}
Result cuGetErrorName(int error, const char** name) {
  static std::string text;
  text = "error " + std::to_string(error);
  return answer(name, text.c_str());
}
Result cuGetErrorString(int error, const char** text) { return cuGetErrorName(error, text); }

}  // extern "C"
