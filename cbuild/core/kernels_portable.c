/* The inner loops for any processor. */
#define KERNELS qh_portable_kernels
#define BLAS_FROM 12
#define TILES "kernel_tiles.h"
#include "kernels.h"
