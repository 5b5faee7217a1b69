#include "similarity_support.hpp"

namespace specsync::testing {
namespace {

Result<3> final_similarities(const PoseGraph<3>& graph,
                             const Options<3>& options = with_full_information<3>()) {
  Result<3> result = spectral_init<3>(graph, options);
  EXPECT_TRUE(result.ok()) << result.message;
  return result;
}

/// The whitened errors of a drive's edges, and their Jacobian by central differences, without pose
/// 0.
struct DenseSimilarities {
  VectorXd errors;
  MatrixXd jacobian;

  DenseSimilarities(const std::vector<SimilarityMeasurement>& edges, const Result<3>& at)
      : errors(7 * edges.size()),
        jacobian(MatrixXd::Zero(errors.size(), static_cast<int>(7 * at.ids.size()))) {
    Eigen::Index row = 0;
    for (const SimilarityMeasurement& edge : edges) {
      const MatrixXd whitening = MatrixXd(edge.information).llt().matrixU();
      const auto error = [&](Id moved, const Vector7& step) -> VectorXd {
        const auto end = [&](Id id) {
          return stepped(similarity_of(at, id), id == moved ? step : Vector7::Zero());
        };
        return whitening * log_of((end(edge.from) * edge.from_S_to).inverse() * end(edge.to));
      };
      errors.segment<7>(row) = error(0, Vector7::Zero());
      for (int k = 0; k < 14; ++k) {
        const Id id = k < 7 ? edge.from : edge.to;
        const Vector7 step = 1e-5 * Vector7::Unit(k % 7);
        jacobian.block<7, 1>(row, static_cast<int>(7 * id) + k % 7) =
            (error(id, step) - error(id, -step)) / 2e-5;
      }
      row += 7;
    }
    jacobian = jacobian.rightCols(jacobian.cols() - 7).eval();
  }
};

TEST(Similarities, TheExponentialIsThatOfTheMatrixAndTheLogarithmUndoesIt) {
  Random random(1);
  for (const double angle : {0.0, 1e-9, 1e-4, 0.03, 0.2, 1.5, 3.1}) {
    for (const double sigma : {0.0, 1e-9, -1e-4, 0.09, -0.7, 4.0, -9.0}) {
      Vector7 x;
      x << random.normal_vector<3>(), angle * random.normal_vector<3>().normalized(), sigma;
      Eigen::Matrix4d generator;
      generator << sigma, -x[5], x[4], x[0], x[5], sigma, -x[3], x[1], -x[4], x[3], sigma, x[2], 0,
          0, 0, 0;
      Eigen::Matrix4d wanted = Eigen::Matrix4d::Identity();
      for (int k = 16; k > 0; --k) {
        wanted = Eigen::Matrix4d::Identity() + generator / (64.0 * k) * wanted;
      }
      for (int k = 0; k < 6; ++k) wanted *= wanted;
      const Similarity value = similarity_of_log(x);
      EXPECT_LT((matrix_of(value) - wanted).norm(), 1e-12 * wanted.norm()) << angle << ' ' << sigma;
      EXPECT_LT((log_of(value) - x).norm(), 1e-12) << angle << ' ' << sigma;
    }
  }
}

TEST(Similarities, FinalPosesAreAStationaryPointWithTheDenseCovariances) {
  // Errors so large that every term of the logarithm's derivative counts.
  Random random(1);
  std::vector<SimilarityMeasurement> edges;
  std::vector<Similarity> truth(8);
  for (Similarity& each : truth) each = similarity_of_log(random.normal_vector<7>());
  PoseGraph<3> graph;
  for (Id k = 0; k < 16; ++k) {
    const Id from = k % 8;
    const Id to = (k + (k < 8 ? 1 : 3)) % 8;
    const SimilarityInformation root =
        SimilarityInformation::NullaryExpr([&] { return random.normal(); });
    edges.push_back(
        {from,
         to,
         truth[from].inverse() * truth[to] * similarity_of_log(0.15 * random.normal_vector<7>()),
         root * root.transpose() + 5 * SimilarityInformation::Identity(),
         {}});
    add_edge_to(graph, edges.back());
  }
  Options<3> general = covariance_options<3>();
  general.kernel = Kernel::huber(1e6);  // which the quick descent does not take
  for (const Options<3>& options : {covariance_options<3>(), general}) {
    const Result<3> result = final_similarities(graph, options);
    const DenseSimilarities dense(edges, result);
    const MatrixXd covariance = (dense.jacobian.transpose() * dense.jacobian).inverse();
    const VectorXd gradient = dense.jacobian.transpose() * dense.errors;
    EXPECT_NEAR(*result.chi2, dense.errors.squaredNorm(), 1e-9);
    EXPECT_LT(gradient.dot(covariance * gradient), 1e-7);
    EXPECT_EQ(result.degrees_of_freedom, 7U * 9);
    EXPECT_TRUE(matrix_of(similarity_of(result, 0)).isIdentity(1e-12));
    EXPECT_LT(
        covariance_gap(result.covariances->similarity(5).matrix, covariance.block<7, 7>(28, 28)),
        1e-5);
    EXPECT_LT(largest_gap(final_similarities(graph), result), 1e-3);
  }
}

TEST(Similarities, TheStartIsExactOnExactDataAndClaimsNothing) {
  const MonocularDrive drive = town_drive(1);
  PoseGraph<3> graph;
  for (SimilarityMeasurement edge : drive.edges) {
    edge.from_S_to = drive.truth[edge.from].inverse() * drive.truth[edge.to];
    add_edge_to(graph, edge);
  }
  const Result<3> start = spectral_init<3>(graph);
  EXPECT_TRUE(start.ok() && !start.chi2 && !start.lower_bound);
  EXPECT_EQ(start.components[0].eigensolver, EigensolverUsed::spectra);
  EXPECT_LT((matrix_of(similarity_of(start, 119)) - matrix_of(drive.truth[119])).norm(), 1e-5);
  const Result<3> best =
      spectral_init<3>(graph, with<3>(Method::spectral, Goal::certified_optimum));
  EXPECT_TRUE(best.converged() && *best.chi2 < 1e-12 && !best.certified && !best.start_certified &&
              !best.lower_bound);
  EXPECT_NE(find_warning(best.warnings, WarningKind::measurements_left_out), nullptr);
}

TEST(Similarities, AHeldScaleGivesTheRigidMap) {
  const PoseGraph<3> rigid = noisy_scene<3>(Shape::loopy, 20, 1, {5e4, 2e4}).graph;
  PoseGraph<3> graph;
  for (std::size_t k = 0; k < rigid.size(); ++k) {
    const Measurement<3>& edge = rigid.measurements()[k];
    graph.add_similarity(edge.from, edge.to, make_pose<3>(edge.rotation, edge.translation),
                         rigid.information(k));
  }
  const Result<3> wanted = final_similarities(rigid);
  const Result<3> got = final_similarities(graph);
  EXPECT_NEAR(*got.chi2 / *wanted.chi2, 1, 1e-2);  // the two errors differ in the second order
  EXPECT_LT(largest_gap(got, wanted), 2e-3);
}

TEST(Similarities, AnUnmeasuredScaleIsFoundByTheLoopOrWarnedOf) {
  // After pose 2 the camera begins anew, in a third of the unit.
  const auto at = [](double x, double y, double scale) {
    return Similarity{Pose<3>(Eigen::Translation3d(x, y, 0)), scale};
  };
  const std::vector<Similarity> truth{at(0, 0, 1), at(4, 0, 1), at(4, 3, 1), at(3, 6, 1.0 / 3),
                                      at(0, 4, 1.0 / 3)};
  PoseGraph<3> graph;
  for (Id id = 0; id < 5; ++id) {
    if (id == 4) {
      const Result<3> open = final_similarities(graph, covariance_options<3>());
      EXPECT_NE(find_warning(open.warnings, WarningKind::undetermined_scale), nullptr);
      EXPECT_TRUE(open.covariances->similarity(4).unconstrained[6] &&
                  !open.covariances->similarity(2).unconstrained[6]);
    }
    SimilarityMeasurement edge{id,
                               (id + 1) % 5,
                               truth[id].inverse() * truth[(id + 1) % 5],
                               1e4 * SimilarityInformation::Identity(),
                               {}};
    if (id == 2 || id == 4) {
      edge.from_S_to.scale = 1;
      edge.information(6, 6) = 0;
    }
    add_edge_to(graph, edge);
  }
  const Result<3> closed = final_similarities(graph);
  EXPECT_NEAR(closed.scale(4), 1.0 / 3, 1e-6);
  EXPECT_EQ(closed.degrees_of_freedom, 5U);
}

// An unmeasured scale once grew until the error of its edge's translation had vanished.
TEST(Similarities, AnUnmeasuredScaleCannotExcuseAnError) {
  PoseGraph<3> graph;
  SimilarityInformation information = SimilarityInformation::Identity();
  information(6, 6) = 0;
  for (const double x : {1, 3}) {
    graph.add_similarity(0, 1, Similarity{Pose<3>(Eigen::Translation3d(x, 0, 0))}, information);
  }
  const Result<3> result = final_similarities(graph, covariance_options<3>());
  EXPECT_NEAR(*result.chi2, 2, 1e-9);
  EXPECT_NEAR(result.scale(1), 1, 1e-9);
}

TEST(Similarities, FixesGiveTheMapItsSizeWhereverItDrifts) {
  for (std::uint64_t seed = 1; seed <= 3; ++seed) {
    MonocularDrive drive(150, 0.06, seed, 10);
    PoseGraph<3> graph;
    for (const SimilarityMeasurement& edge : drive.edges) {
      if (edge.to == edge.from + 1) add_edge_to(graph, edge);
    }
    Random random(seed);
    add_town_fix(graph, drive, 0, random);
    const Result<3> adrift = final_similarities(graph);
    EXPECT_EQ(adrift.scale(0), 1);
    EXPECT_NE(find_warning(adrift.warnings, WarningKind::undetermined_scale), nullptr);
    for (Id id = 5; id < 150; id += 5) add_town_fix(graph, drive, id, random);
    const Result<3> result = final_similarities(graph, covariance_options<3>());
    EXPECT_TRUE(result.warnings.empty()) << result.warnings[0].message;
    for (const Id id : {0, 77, 140}) {
      const double deviation = std::sqrt(result.covariances->similarity(id).matrix(6, 6));
      EXPECT_LT(deviation, 0.2);
      EXPECT_NEAR(std::log(result.scale(id) / (7 * drive.truth[id].scale)), 0, 4 * deviation);
    }
  }
}

TEST(Similarities, AFixedPoseAPriorOnAScaleOrARigidEdgeSetsWhatItKnows) {
  const MonocularDrive drive = town_drive(2, 40);
  const Result<3> plain = final_similarities(drive.graph());
  const Similarity moved{town_on_earth().pose, 5};
  const Similarity motion = moved * similarity_of(plain, 17).inverse();
  PoseGraph<3> graph = drive.graph();
  graph.fix_pose(17, moved.pose);
  graph.add_scale_prior(17, 5, 100);
  PoseGraph<3> metric = drive.graph();
  metric.fix_pose(17, moved.pose);
  const Pose<3> step =
      (motion * similarity_of(plain, 3)).pose.inverse() * (motion * similarity_of(plain, 9)).pose;
  metric.add(3, 9, step, Information<3>::Identity());
  for (const Result<3>& result :
       {final_similarities(graph), final_similarities(graph, covariance_options<3>()),
        final_similarities(metric)}) {
    EXPECT_NEAR(*result.chi2, *plain.chi2, 1e-5);
    EXPECT_LT((matrix_of(similarity_of(result, 39)) - matrix_of(motion * similarity_of(plain, 39)))
                  .norm(),
              1e-2);
  }
}

TEST(Similarities, EachMapHasAGaugeOfItsOwn) {
  const MonocularDrive drive = town_drive(2, 40);
  PoseGraph<3> graph = drive.graph();
  for (const SimilarityMeasurement& edge : drive.edges) {
    graph.add_similarity(edge.from + 100, edge.to + 100, edge.from_S_to, edge.information);
  }
  const Result<3> result = final_similarities(graph, covariance_options<3>());
  EXPECT_LT((matrix_of(similarity_of(result, 139)) - matrix_of(similarity_of(result, 39))).norm(),
            1e-4);
  EXPECT_LT(covariance_gap(result.covariances->similarity(139).matrix,
                           result.covariances->similarity(39).matrix),
            1e-3);
  EXPECT_EQ(result.degrees_of_freedom, 14 * (drive.edges.size() - 39));
}

// With the steps of all poses in the world's unit, the evidence favoured a map that was blown up.
TEST(Similarities, FalseClosuresAndFixesAreRejectedOrDiscounted) {
  for (std::uint64_t seed = 1; seed <= 2; ++seed) {
    const MonocularDrive drive = town_drive(seed);
    PoseGraph<3> graph = drive.graph();
    Random random(seed);
    for (Id id = 0; id < 120; id += 6) add_town_fix(graph, drive, id, random);
    const Result<3> clean = final_similarities(graph);
    std::vector<std::size_t> wrong;
    for (Id id = 5; id < 60; id += 10) {
      wrong.push_back(graph.residual_count());
      graph.add_similarity(id, 119 - id / 2, similarity_of_log(0.3 * random.normal_vector<7>()),
                           drive.edges[0].information);
    }
    graph.add_position_prior(50, utm + Eigen::Vector3d(900, 0, 0), Eigen::Matrix3d::Identity());
    Options<3> options;
    options.robust.enabled = true;
    const Result<3> result = final_similarities(graph, options);
    EXPECT_EQ(result.rejected_residuals, wrong);
    EXPECT_EQ(result.rejected_observations, std::vector<std::size_t>{20});
    EXPECT_LT(largest_gap(result, clean), 1e-2);
    options.robust.enabled = false;
    options.kernel = Kernel::geman_mcclure(10);
    EXPECT_LT(largest_gap(final_similarities(graph, options), clean), 0.5);
  }
}

TEST(Similarities, AMisfitIsWarnedOfByName) {
  PoseGraph<3> graph = town_drive(1).graph();
  graph.add_similarity(15, 95, Similarity{}, 1e4 * SimilarityInformation::Identity());
  const Result<3> result = final_similarities(graph);
  const Warning* warning = find_warning(result.warnings, WarningKind::suspect_closures);
  ASSERT_NE(warning, nullptr);
  EXPECT_THAT(warning->message, ::testing::ContainsRegex("at [0-9]+ -> [0-9]+: a chi2"));
}

/// A point of the map, as a camera measures it in its own unit.
struct MapPoint {
  using Variables = specsync::Variables<Similarity, Eigen::Vector3d>;
  static constexpr int size = 3;
  Eigen::Vector3d seen;

  template <class T>
  Eigen::Vector3<T> operator()(const SimilarityOf<T>& camera,
                               const Eigen::Vector3<T>& point) const {
    return 100.0 * (camera.inverse() * point - seen);
  }
};

TEST(Similarities, ACallersResidualNamesAPoseWithItsScale) {
  const MonocularDrive drive(12, 0.1, 1);
  PoseGraph<3> graph = drive.graph();
  for (Id mark = 0; mark < 3; ++mark) {
    const Eigen::Vector3d point(5, 3, static_cast<double>(mark * mark));
    for (const Id id : {0, 11}) {
      graph.add_residual(MapPoint{drive.truth[id].inverse() * point}, {id, mark});
    }
  }
  const Result<3> result = final_similarities(graph, covariance_options<3>());
  EXPECT_EQ(result.scale(0), 1);
  EXPECT_NEAR(result.scale(11) / drive.truth[11].scale, 1, 0.01);
  EXPECT_LT(result.covariances->similarity(11).matrix(6, 6), 1e-4);
}

TEST(Similarities, BadInputIsRefusedAndChangesNothing) {
  PoseGraph<3> graph;
  SimilarityInformation information = SimilarityInformation::Identity();
  for (const double scale : {0.0, -2.0, 1e13, 1e-13, std::nan("")}) {
    EXPECT_REFUSED(InputError,
                   graph.add_similarity(1, 2, Similarity{Pose<3>::Identity(), scale}, information),
                   "1 -> 2: the scale is");
    EXPECT_REFUSED(InputError, graph.add_scale_prior(1, scale, 1), "pose 1: the scale is");
  }
  EXPECT_REFUSED(InputError, graph.add_similarity(1, 1, Similarity{}, information), "self loop");
  Similarity scaled;
  scaled.pose.linear() *= 2;
  EXPECT_REFUSED(InputError, graph.add_similarity(1, 2, scaled, information), "not orthogonal");
  information(6, 6) = -1;
  EXPECT_REFUSED(InputError, graph.add_similarity(1, 2, Similarity{}, information), "negative");
  EXPECT_TRUE(graph.empty());
  for (Id id = 0; id < 100; ++id) {
    graph.add_similarity(id, id + 1, Similarity{Pose<3>(Eigen::Translation3d(1, 0, 0)), 10},
                         SimilarityInformation::Identity());
  }
  const Result<3> absurd = spectral_init<3>(graph, covariance_options<3>());
  EXPECT_EQ(absurd.status, Status::numerical_failure);
  EXPECT_THAT(absurd.message, ::testing::HasSubstr("the scale of pose 24 is absurd"));
}

TEST(Similarities, ACancelledCallGivesTheBestSoFar) {
  Options<3> options = with_full_information<3>();
  options.progress = [](const Progress& progress) {
    return progress.stage != Stage::full_information;
  };
  const PoseGraph<3> graph = town_drive(1).graph();
  const Result<3> result = spectral_init<3>(graph, options);
  EXPECT_TRUE(result.status == Status::cancelled && !result.converged());
  EXPECT_LT(largest_gap(result, spectral_init<3>(graph)), 1e-2);
}

}  // namespace
}  // namespace specsync::testing
