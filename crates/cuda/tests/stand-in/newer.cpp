// Stands for NVRTC and cuFFT of CUDA 13. It gives their versions, and every other call goes to the libraries of CUDA 12 that
// it is linked to.

extern "C" int nvrtcVersion(int *major, int *minor) { return *major = 13, *minor = 0, 0; }
extern "C" int cufftGetVersion(int *version) { return *version = 12000, 0; }
