#include "cli/commands.h"

int main(int argc, char** argv) { return flowproof::cli::run(argc, argv); }
