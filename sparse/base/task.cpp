#include "sparse/base/task.h"

namespace drover {

void spawn_detached(TaskKind kind, std::function<void()> body) {
  spawn_detached(this_task().runtime(), kind, std::move(body));
}

void spawn_detached(Runtime& runtime, TaskKind kind, std::function<void()> body) {
  runtime.spawn(kind, [locals = this_task().locals.inherited(), body = std::move(body)]() mutable {
    this_task().locals = std::move(locals);
    body();
    body = nullptr;
    std::exchange(this_task().locals, {});
  });
}

void Task::start(TaskKind kind, Function body) {
  state_ = std::make_shared<State>();
  state_->body = std::move(body);
  spawn_detached(kind, [state = state_] {
    state->body(state->stop.get_token());
    state->body = nullptr;
    std::exchange(this_task().locals, {});
    state->ended.set();
  });
}

}  // namespace drover
