#pragma once

#include "manager/store/store.h"

namespace drover {

inline constexpr const char* kStoreForms = "sqlite:FILE or etcd://HOST:PORT[,HOST:PORT...][/NAME]";
inline constexpr const char* kStoreTlsHelp =
    "Speak TLS to etcd, with the ca.crt, tls.crt and tls.key in this folder";

Result<std::unique_ptr<Store>> open_store(const std::string& address, const std::string& tls_folder);

}  // namespace drover
