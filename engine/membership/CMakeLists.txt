# Pure decisions. It links no transport and no wire messages.
drover_library(engine_membership
  SOURCES block_choice.cpp election.cpp membership_machine.cpp
  PUBLIC engine_device sparse_net)
