/* The inner loops for any processor. */
#define KERNELS qh_portable_kernels
#define BLAS_FROM 12
#include "kernels.h"
