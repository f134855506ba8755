// One rank of the collectives benchmark, on MPI. See tsrun-rank.ts.
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

typedef enum { ALL_REDUCE, ALL_GATHER, REDUCE_SCATTER } Operation;

static int rank, world_size;

static int pattern(int index) { return index & 255; }
static int sum_over_ranks(int value) { return world_size * value + world_size * (world_size - 1) / 2; }

static int expected_at(Operation operation, int index, int part, int batch) {
  if (operation == ALL_GATHER) return pattern(index % part) + batch + index / part;
  return sum_over_ranks(pattern(operation == ALL_REDUCE ? index : rank * part + index) + batch);
}

static void call(Operation operation, float *input, float *output, int part) {
  MPI_Comm all = MPI_COMM_WORLD;
  if (operation == ALL_REDUCE) MPI_Allreduce(MPI_IN_PLACE, output, part * world_size, MPI_FLOAT, MPI_SUM, all);
  if (operation == ALL_GATHER) MPI_Allgather(input, part, MPI_FLOAT, output, part, MPI_FLOAT, all);
  if (operation == REDUCE_SCATTER) MPI_Reduce_scatter_block(input, output, part, MPI_FLOAT, MPI_SUM, all);
}

static void measure(Operation operation, int bytes, int calls, int batches) {
  int part = bytes / sizeof(float) / world_size;
  int input_length = operation == ALL_GATHER ? part : part * world_size;
  int output_length = operation == REDUCE_SCATTER ? part : part * world_size;
  float *inputs = malloc(sizeof(float) * input_length * calls);
  float *outputs = operation == ALL_REDUCE ? inputs : malloc(sizeof(float) * output_length * calls);
  float *expected = malloc(sizeof(float) * output_length);
  double *seconds = malloc(batches * sizeof(double));
  for (int batch = 0; batch < batches; batch++) {
    for (int at = 0; at < calls; at++) {
      for (int i = 0; i < input_length; i++) inputs[at * input_length + i] = pattern(i) + batch + rank;
    }
    MPI_Barrier(MPI_COMM_WORLD);
    double start = MPI_Wtime();
    for (int at = 0; at < calls; at++) call(operation, inputs + at * input_length, outputs + at * output_length, part);
    seconds[batch] = (MPI_Wtime() - start) / calls;
    MPI_Barrier(MPI_COMM_WORLD);
    for (int i = 0; i < output_length; i++) expected[i] = expected_at(operation, i, part, batch);
    for (int at = 0; at < calls; at++) {
      if (memcmp(outputs + at * output_length, expected, sizeof(float) * output_length) == 0) continue;
      fprintf(stderr, "wrong result for %d bytes\n", bytes);
      MPI_Abort(MPI_COMM_WORLD, 1);
    }
  }
  MPI_Allreduce(MPI_IN_PLACE, seconds, batches, MPI_DOUBLE, MPI_MAX, MPI_COMM_WORLD);
  if (rank == 0) {
    printf("seconds");
    for (int batch = 0; batch < batches; batch++) printf(" %.9g", seconds[batch]);
    printf("\n");
  }
  if (outputs != inputs) free(outputs);
  free(inputs);
  free(expected);
  free(seconds);
}

int main(int argc, char **argv) {
  MPI_Init(&argc, &argv);
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  MPI_Comm_size(MPI_COMM_WORLD, &world_size);
  for (int argument = 1; argument < argc; argument++) {
    char name[16];
    int bytes, calls, batches;
    if (sscanf(argv[argument], "%15[^:]:%d:%d:%d", name, &bytes, &calls, &batches) != 4) MPI_Abort(MPI_COMM_WORLD, 2);
    Operation operation = !strcmp(name, "allReduce")   ? ALL_REDUCE
                          : !strcmp(name, "allGather") ? ALL_GATHER
                                                       : REDUCE_SCATTER;
    measure(operation, bytes, calls, batches);
  }
  return MPI_Finalize();
}
